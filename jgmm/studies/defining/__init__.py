"""From a study's arguments to its cells: their data and their estimators."""
