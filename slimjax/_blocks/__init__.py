"""Block updates: pure functions, key first, that each leave the posterior invariant.

Arrays with a value for each row are columns x rows here, so that the long axis is contiguous.
"""
