"""What `fit_dag` returns, and the checks of its draws."""
