"""Simulators and statistics."""
