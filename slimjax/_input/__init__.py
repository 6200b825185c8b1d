"""What all input shares: the meaning of a cell, checks of options, errors and warnings."""
