"""How the user's functions are run: traced by JAX, or called as plain Python.

A model hands its functions to a `Binder` (`binding.py`), and gets back objects that a problem can
hold. Those are "staged" (traced once, then compiled) by default, and "plain" with `jit=False`. The
two forms of each object share a protocol, so no other package needs to know which it has.
"""
