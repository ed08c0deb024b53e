"""`python -m jgmm.check`: is jgmm right, and how fast is it, on JAX's default device?"""
