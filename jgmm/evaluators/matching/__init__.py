"""The two sides of a match of statistics: the simulator's, and those of the observed data."""
