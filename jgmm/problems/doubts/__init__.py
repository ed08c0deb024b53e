"""Signs that a fit needs a second look or a warning, which both drivers judge alike."""
