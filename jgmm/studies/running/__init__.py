"""A study's tasks: their routes, workers and checkpoints."""
