"""Blocked sums and small linear algebra."""
