"""Building packages."""
