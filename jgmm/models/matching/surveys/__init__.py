"""Resamples of a survey, by its clusters and strata."""
