"""What the models share: priors, noise shapes, and the sites built from them."""
