"""Turn the user's functions and data into g and S."""
