"""What `fit_factors` returns."""
