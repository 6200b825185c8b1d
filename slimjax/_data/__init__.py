"""From a file, frame or array to a checked table of numbers. Imports nothing else of slimjax."""
