"""What a package is, needs and writes, found without running it."""
