"""Labelled results, diagnoses, tables, plots and files."""
