"""Compile chains once, and run them in chunks on every core, device and host."""
