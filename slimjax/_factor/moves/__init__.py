"""The moves of a factor model's sweep."""
