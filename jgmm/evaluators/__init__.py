"""How the user's functions are run: traced, compiled for the host, or as plain Python."""
