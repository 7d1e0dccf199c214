"""Where snapshots keep their files. Importing this loads no protobuf."""

COW_FOLDER = "/data/gsi/ota"
RECORDS_FOLDER = "/metadata/ota"
