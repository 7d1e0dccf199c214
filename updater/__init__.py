"""What a package does to a device."""
