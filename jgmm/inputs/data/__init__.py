"""The user's data as checked columns, whichever library holds them."""
