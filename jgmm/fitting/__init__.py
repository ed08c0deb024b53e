"""A fit for a person: the second looks that the host takes, and their words."""
