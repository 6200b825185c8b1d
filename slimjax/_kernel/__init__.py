"""The Gibbs kernel: one sweep for each model, and the `MCMCKernel` around them."""
