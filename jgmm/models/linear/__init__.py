"""Linear regression and instrumental variables, with formulas and fixed effects."""
