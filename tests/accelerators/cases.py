"""Every kind of model, method, covariance and solver, with a process that makes its data."""

import jax
import jax.numpy as jnp

import jgmm
from tests import designs
from tests.designs import START, X, Z, moment, residual
from tests.execution.test_accelerators import CASES as LOWERED
from tests.execution.test_accelerators import rows, series, smm


def panel(key):
    shocks = jax.random.normal(key, (7, 100))
    path = jax.lax.scan(lambda y, e: (0.5 * y + shocks[0] + e,) * 2, 2 * shocks[0], shocks[1:])[1]
    return {"y": path.T}


def scanned(p, shocks):
    def step(last, shock):
        return shock, p["sigma"] * (shock + p["b"] * last)

    return jax.lax.scan(step, 0.0, shocks)[1][1:]


def auxiliary(y):
    model = jgmm.GMM(
        lambda t, r: jnp.array([r["y"] * r["lag"] - t[0], r["y"] ** 2 - t[1]]), jnp.ones(2)
    )
    return model.estimate({"y": y[1:], "lag": y[:-1]})


def fixed_point(p):
    return jax.lax.fori_loop(0, 30, lambda _, v: p["b"] + 0.1 * jnp.tanh(v), 0.0)


def wide(key):
    z = jax.random.normal(key, (400, 61))
    return {"y": z[:, :14].sum(axis=1) + z[:, 60], "z": z[:, :60]}


def long_rows(key):
    return 3 + jax.random.normal(key, (5000, 4))


def means(**options):
    return jgmm.GMM(lambda t, x: x - t, 0.0, **options), long_rows


CASES = {
    **LOWERED,
    "two-step, bounds": (jgmm.GMM(moment, START, bounds={"b": (0, 5)}), rows),
    "vectorized, misspecified": (
        jgmm.GMM(
            lambda p, d: residual(p, d)[:, None] * jnp.stack([d[name] for name in Z], axis=1),
            START,
            vectorized=True,
            se="misspecified",
        ),
        rows,
    ),
    "linear, cue, clusters": (
        jgmm.LinearIV("y", X, Z, method="cue", covariance=jgmm.Cluster("firm")),
        rows,
    ),
    "60 moments": (
        jgmm.GMM(lambda b, r: (r["y"] - r["z"][:14] @ b) * r["z"], jnp.zeros(14)),
        wide,
    ),
    "long, qs": means(covariance=jgmm.HAC("qs", bandwidth="andrews")),
    "long, parzen": means(covariance=jgmm.HAC("parzen", bandwidth="newey-west")),
    "long, tukey-hanning": means(covariance=jgmm.HAC("tukey-hanning", lags=100)),
    "long, truncated": means(covariance=jgmm.HAC("truncated", lags=3)),
    "panel, difference": (jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, None)}), panel),
    "panel, system": (
        jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, 3)}, system=True, transform="orthogonal"),
        panel,
    ),
    "smm, scan, antithetic": smm(scanned, antithetic=True),
    "smm, HAC, shocks not stored": smm(covariance=jgmm.HAC(), store_shocks=False),
    "smm, solved": smm(
        lambda p, e, b: designs.moving_average({**p, "b": b}, e), solve_model=fixed_point
    ),
    "indirect inference": (
        jgmm.SMM(designs.moving_average, auxiliary, designs.MA_START, shocks=101, draws=4),
        series,
    ),
}
