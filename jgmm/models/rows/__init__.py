"""Models whose moments are means over the rows of the data."""
