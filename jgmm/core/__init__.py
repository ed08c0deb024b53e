"""The one algorithm: a problem, its weighting steps, its variance and its final status."""
