"""From a file, as people save them, to a frame."""
