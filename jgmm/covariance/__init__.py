"""The long-run covariance S of a series of moments."""
