"""Other forms of a program that XLA runs faster on a CPU. `switches.py` turns them all off."""
