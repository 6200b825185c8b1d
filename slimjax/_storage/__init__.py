"""Files that outlive a run: written whole or not at all, and read back with no pickle."""
