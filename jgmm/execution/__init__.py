"""How the work runs: the two drivers and compiling, with a package for each other trade."""
