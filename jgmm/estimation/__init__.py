"""Weighting steps, variance formulas and the derivative of a solution."""
