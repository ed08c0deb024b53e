"""Plots, and the numbers that they show."""
