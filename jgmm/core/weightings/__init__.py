"""The ways in which S gives the weighting matrix of the next step, one to a file."""
