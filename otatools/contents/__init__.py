"""What a package is, needs and writes, and its partition images, with no device."""
