"""Tables, and their text in each format."""
