"""`SlimGibbs`, and the tracing of a user's model."""
