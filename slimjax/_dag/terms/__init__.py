"""The kinds of term in a node's equation."""
