"""Getting at the files inside a download, without unpacking it to disk.

Everything here is read at offsets, so layers stack in any order: a sparse super in an lz4 file in
a tar in a zip is four readers, each of which asks the one below for just what it needs.

compression.py decodes, streams.py gives offsets to what is decoded, members.py lists folders,
zips.py and tars.py list archives, pieces.py and flash_tables.py join split files, and views.py
expands images.
"""
