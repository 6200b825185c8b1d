"""From a frame or array to a checked table."""
