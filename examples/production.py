"""A production function in the manner of Ackerberg, Caves and Frazer (2015), on simulated firms.

Materials reveal productivity, so a first stage clears output of its noise. The second finds the
elasticities at which the news in productivity is unrelated to inputs that were chosen before it.
"""

import jax.numpy as jnp
import numpy as np

import jgmm

jgmm.set_precision("float64")
truth = {"labour": 0.6, "capital": 0.4, "rho": 0.7, "drift": 0.0}
FIRMS, YEARS = 1000, 6


def simulated_firms(random):
    productivity, wage, capital = random.normal(size=(3, FIRMS)) * 0.3
    years = []
    for _ in range(YEARS):
        news, pay, investment, slack, noise = random.normal(size=(5, FIRMS))
        capital = 0.8 * capital + 0.4 * productivity + 0.3 * investment
        productivity, wage = truth["rho"] * productivity + 0.2 * news, 0.3 * wage + 0.3 * pay
        labour = productivity + 0.5 * capital - wage + 0.2 * slack
        planned = truth["labour"] * labour + truth["capital"] * capital + productivity
        inputs = np.c_[np.ones(FIRMS), labour, capital, planned]  # materials follow planned output
        years.append((planned + 0.2 * noise, inputs))
    output, inputs = map(np.array, zip(*years, strict=True))
    return {
        "output": output[1:].ravel(),
        "inputs": inputs[1:].reshape(-1, 4),
        "lagged": inputs[:-1].reshape(-1, 4),
        "firm": np.tile(np.arange(FIRMS), YEARS - 1),
    }


def news(p, row, first):
    def productivity(inputs):
        return inputs @ first["inputs"] - p["labour"] * inputs[1] - p["capital"] * inputs[2]

    return productivity(row["inputs"]) - p["drift"] - p["rho"] * productivity(row["lagged"])


def instruments(row, first):
    return jnp.r_[row["lagged"][:3], row["inputs"][2], row["lagged"] @ first["inputs"]]


model = jgmm.IV(
    news,
    instruments,
    {"labour": 0.5, "capital": 0.5, "rho": 0.5, "drift": 0.0},
    after=jgmm.LinearIV("output", ["inputs"]),
    covariance=jgmm.Cluster("firm"),
)
result = model.fit(simulated_firms(np.random.default_rng(0)))
print(result.summary())
