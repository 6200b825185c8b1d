"""Updates that several models use: pure functions on arrays, with the key first."""
