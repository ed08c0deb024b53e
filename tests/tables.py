"""Seeded noise, and two small tables made of it, for tests that need any data at all."""

import numpy as np
import pandas as pd

Z, V, E, W = np.random.default_rng(0).normal(size=(4, 600))
# A regression in which x is endogenous, z is its instrument and w is irrelevant.
FRAME = pd.DataFrame({"y": 1 + 2 * (Z + V) + V + E, "x": Z + V, "z": Z, "w": W})
FIRM, YEAR = np.divmod(np.arange(600), 10)

NOISE = np.random.default_rng(0).normal(size=(3, 400))
# Unrelated columns of every type: real, boolean, whole, categorical and text.
TABLE = pd.DataFrame({"y": NOISE[0], "x": NOISE[1], "on": NOISE[2] > 0, "n": np.arange(400) % 7})
TABLE["q"] = pd.Categorical(1 + np.arange(400) % 4, [3, 1, 2, 4])
TABLE["g"] = np.array(["u", "v", "w"])[np.arange(400) % 3]
