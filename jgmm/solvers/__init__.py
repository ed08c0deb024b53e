"""Minimise a sum of squares within bounds."""
