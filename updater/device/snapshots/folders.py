"""Snapshots keep their files in these folders. Importing this loads no protobuf."""

COW_FOLDER = "/data/gsi/ota"
RECORDS_FOLDER = "/metadata/ota"
