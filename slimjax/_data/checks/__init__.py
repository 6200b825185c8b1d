"""A look at the table before the fit: one file for each kind of finding."""
