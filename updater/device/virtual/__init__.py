"""The virtual device: a folder of sparse files that needs no root."""
