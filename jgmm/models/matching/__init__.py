"""Models that match a vector of statistics: SMM and minimum distance."""
