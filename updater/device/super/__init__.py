"""Dynamic partitions: the metadata at the start of the super partition."""
