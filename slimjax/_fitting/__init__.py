"""From a table and options to draws: a thin layer over the models, the kernel and `MCMC`."""
