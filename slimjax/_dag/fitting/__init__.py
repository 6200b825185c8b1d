"""`fit_dag`: from a table and options to draws."""
