"""Random variates and linear algebra that know nothing of the models."""
