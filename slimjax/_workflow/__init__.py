"""What spans both models: `fit`, its result, and `load`."""
