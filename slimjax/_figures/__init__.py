"""Matplotlib figures of plain frames. They are made without pyplot, so they open no window.

Matplotlib is slow to import, so other layers import these modules where they use them.
"""
