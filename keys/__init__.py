"""Who is trusted: trust stores, key generation and the whole-file signature."""
