"""Difference GMM for y_it = rho y_i,t-1 + b x_it + effect_i + e_it, with Windmeijer's errors."""

import jax.numpy as jnp
import numpy as np

import jgmm

jgmm.set_precision("float64")

FIRMS, PERIODS, BURN_IN = 300, 7, 30
truth = {"rho": 0.5, "b": 1.0}

random = np.random.default_rng(0)
effect = random.normal(size=FIRMS)
x = random.normal(size=(FIRMS, BURN_IN + PERIODS)) + 0.5 * effect[:, None]
y = np.zeros_like(x)
for t in range(1, BURN_IN + PERIODS):
    y[:, t] = truth["rho"] * y[:, t - 1] + truth["b"] * x[:, t] + effect + random.normal(size=FIRMS)
data = {"y": y[:, BURN_IN:], "x": x[:, BURN_IN:]}  # one row is one firm


def residual(p, firm):
    """Differences remove the effect."""
    return jnp.diff(firm["y"][1:] - p["rho"] * firm["y"][:-1] - p["b"] * firm["x"][1:])


def instruments(firm):
    """Levels of y from two periods back meet each period's residual, and x's change meets all."""
    period, source = np.tril_indices(PERIODS - 2)
    levels = np.eye(PERIODS - 2)[period] * firm["y"][source, None]
    return jnp.vstack([levels, jnp.diff(firm["x"])[1:]])


# The first weight is optimal if e is independent with one variance.
h = np.array([instruments({"y": y, "x": x}) for y, x in zip(data["y"], data["x"], strict=True)])
differences = np.diff(np.eye(PERIODS - 1), axis=0)
first = np.linalg.inv(np.einsum("nat,ts,nbs->ab", h, differences @ differences.T, h))

model = jgmm.IV(
    residual, instruments, start={"rho": 0.0, "b": 0.0}, initial_weight=first, se="windmeijer"
)
result = model.fit(data)
print(f"Truth: {truth}", result.summary(), sep="\n\n")
