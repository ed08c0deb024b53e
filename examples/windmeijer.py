"""The design of Windmeijer (2005, Journal of Econometrics 126): y_it = b x_it + a_i + v_it.

x is predetermined, and v is skewed and varies in scale over units and periods. The usual two-step
standard error ignores that the weight was estimated, so it is too small. It does fit the infeasible
estimator, whose weight is taken at the true b.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jgmm

jgmm.set_precision("float64")

UNITS, BURN_IN, TRUTH = 100, 50, {"x": 1.0}


def dgp(key, periods):
    keys = jax.random.split(key, 3)
    effect, first = jax.random.normal(keys[0], (2, UNITS))
    news, root = jax.random.normal(keys[1], (2, BURN_IN + periods, UNITS))
    by_period = 0.5 + 0.1 * np.arange(-BURN_IN, periods).clip(0)[:, None]
    v = jax.random.uniform(keys[2], (UNITS,), minval=0.5, maxval=1.5) * by_period * (root**2 - 1)

    def advance(x, shock):
        return (0.5 * x + effect + shock,) * 2

    _, x = jax.lax.scan(advance, 2 * effect + first / 0.75**0.5, 0.5 * v[:-1] + news[1:])
    return {"y": (TRUTH["x"] * x[-periods:] + effect + v[-periods:]).T, "x": x[-periods:].T}


def infeasible(data):
    period, earlier = np.tril_indices(data["x"].shape[1] - 1)
    zy, zx = (data["x"][:, earlier] * jnp.diff(data[name])[:, period] for name in "yx")
    moments = zy - TRUTH["x"] * zx
    lever = jnp.linalg.solve(moments.T @ moments, zx.sum(axis=0))
    precision = lever @ zx.sum(axis=0)
    return {"x": lever @ zy.sum(axis=0) / precision}, {"x": precision**-0.5}


def panel(**options):
    return jgmm.DynamicPanel("y", {"x": 0}, gmm={"x": (1, None)}, **options)


models = {
    "one-step": panel(method="one-step"),
    "two-step": panel(se="weight"),
    "corrected": panel(se="windmeijer"),
    "infeasible": jgmm.Estimator(infeasible),
}
studies = jgmm.monte_carlo(models, dgp, design={"periods": [4, 8]}, truth=TRUTH, replications=2000)
print(studies.table(["mean", "sd", "mean_se"], rows="model", columns="periods"))
