"""ext2, ext3 and ext4 images: read by our own code, changed through e2fsprogs."""
