"""The type of an array that comes from the user, and so may be NumPy's or JAX's."""

import numpy as np
from jax import Array

EitherArray = np.ndarray | Array
