"""The regression of estimagic's tutorial on simulated moments, in pandas, fitted by both programs.

It needs `pip install optimagic`, which holds estimagic. The data are simulated.
"""

import estimagic
import numpy as np
import pandas as pd

import jgmm

jgmm.set_precision("float64")
random, calls = np.random.default_rng(0), []
shocks = random.normal(size=(2, 10_000))


def simulate(p, shocks):
    x, e = shocks
    return pd.DataFrame({"y": p["intercept"] + p["slope"] * x + p["sd"] * e, "x": x})


def calculate_moments(sample):
    y, x = sample["y"], sample["x"]
    terms = {"y": y, "x": x, "yx": y * x, "y squared": y**2, "x squared": x**2}
    return pd.Series({name: each.mean() for name, each in terms.items()})


def simulate_moments(p):
    calls.append(p)
    return calculate_moments(simulate(p, shocks))


data = simulate({"intercept": 2.0, "slope": -1.0, "sd": 1.0}, random.normal(size=(2, 100)))
moments = jgmm.moments_of(data, calculate_moments)
start = {"intercept": 100.0, "slope": 100.0, "sd": 100.0}

model = jgmm.MinimumDistance(
    simulate_moments, start, bounds={"sd": (1e-10, None)}, weighting="diagonal", jit=False
)
result = model.fit_moments(moments)
print(result.summary(), f"jgmm: {len(calls)} evaluations", sep="\n")

calls.clear()
table = pd.DataFrame({"value": start, "lower_bound": {"sd": 1e-10}}).fillna(-np.inf)
peer = estimagic.estimate_msm(
    lambda params: simulate_moments(params["value"]),
    moments.values,
    moments.cov,
    table,
    optimize_options="scipy_lbfgsb",
)
print(peer.summary(), f"estimagic: {len(calls)} evaluations", sep="\n")
