"""Finished studies, with their figures, tables and plots."""
