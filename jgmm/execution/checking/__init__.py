"""Hold each tuned program to what JAX computes without tuning, before its first answer is used."""
