"""One HTML page of a result, which needs no network."""
