"""The kinds of problem, each of which says what g and S are."""
