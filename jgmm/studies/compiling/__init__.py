"""The programs that run a cell's replications, and what cells can share."""
