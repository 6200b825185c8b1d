"""Approximate scores of parent sets, in NumPy, and the graphs that they favour."""
