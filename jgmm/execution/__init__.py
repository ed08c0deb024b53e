"""How the work runs.

The mathematics needs only the modules at this level, from `driver.py` on, which import none of the
subpackages. The exceptions are `compilation.py` and `whole_fits.py`, which lead into them.
"""
