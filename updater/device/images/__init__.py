"""File system images: telling them apart, and reading them with no root and no mount."""
