"""An MA(1) by indirect inference: match the coefficients of an auxiliary AR(3)."""

import jax
import jax.numpy as jnp

import jgmm

jgmm.set_precision("float64")

PERIODS = 1000
truth = {"b": 0.5, "sigma": 1.0}
autoregression = jgmm.LinearIV("y", ["lags"])


def simulate(p, shocks):
    return p["sigma"] * (shocks[1:] + p["b"] * shocks[:-1])


def statistics(y):
    fit = autoregression.estimate({"y": y[3:], "lags": jnp.stack([y[2:-1], y[1:-2], y[:-3]], 1)})
    return {"ar": jnp.where(fit.converged, fit.params["lags"], jnp.nan), "sd": y.std()}


model = jgmm.SMM(
    simulate, statistics, start={"b": 0.1, "sigma": 1.5}, shocks=(PERIODS + 1,), draws=20
)
result = model.fit(simulate(truth, jax.random.normal(jax.random.key(1), (PERIODS + 1,))))
print(f"Truth: {truth}", result.summary(), result.fit_table(), sep="\n\n")
