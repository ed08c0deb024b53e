"""Tests, intervals and sensitivity."""
