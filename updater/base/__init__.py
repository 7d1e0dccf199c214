"""What every part uses and that knows no Android: sizes, host files, text and byte sources."""
