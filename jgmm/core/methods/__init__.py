"""The ways to find an estimate, one to a file."""
