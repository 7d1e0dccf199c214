"""What runs only on a PC: building, opening, trying and rehearsing packages, and ramdisks."""
