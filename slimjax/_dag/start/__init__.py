"""The searches from which a chain starts. They are not samplers."""
