"""The covariances of an estimate, one to a file."""
