"""The user's functions as traces: making them, comparing them and reading them."""
