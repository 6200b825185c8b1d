"""The spike-and-slab prior by itself, for any regression."""
