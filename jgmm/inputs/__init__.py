"""Parameters, data and the user's functions, turned into flat arrays and traced programs."""
