"""Small models and data that many tests share, and textbook formulas in NumPy."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jgmm

ROOT = Path(__file__).parents[1]
START = {"b": 0.0, "a": 0.0}  # not in sorted order
X, Z = ["x", "const"], ["const", "z1", "z2", "z3"]
formula = jgmm.LinearIV.from_formula


def linear_data(seed=0, n=200, invalid=0.0):
    z1, z2, z3, v, e = np.random.default_rng(seed).normal(size=(5, n))
    x = z1 + 0.5 * z2 + 0.5 * z3 + v
    y = 1 + 2 * x + (0.5 * v + e) * (1 + 0.5 * np.abs(z1)) + invalid * z3
    return {"y": y, "x": x, "const": np.ones(n), "z1": z1, "z2": z2, "z3": z3}


def linear_process(key, b=2.0, n=200, invalid=0.0, strength=1.0):
    z1, z2, z3, v, e = jax.random.normal(key, (5, n))
    x = strength * (z1 + 0.5 * z2 + 0.5 * z3) + v
    y = 1 + b * x + 0.8 * v + 0.6 * e + invalid * z3
    return {"y": y, "x": x, "const": jnp.ones(n), "z1": z1, "z2": z2, "z3": z3}


def residual(p, row):
    return row["y"] - p["a"] - p["b"] * row["x"]


def moment(p, row):
    return residual(p, row) * jnp.array([row[name] for name in Z])


def matrices(data):
    return data["y"], *(np.column_stack([data[name] for name in names]) for names in (X, Z))


def linear_gmm(y, x, z, weight):
    return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)


def robust(terms):
    return terms.T @ terms / len(terms)


def two_step(data, first=None, covariance=robust, instruments=None):
    """The estimate, its sandwich covariance, J and the last weight."""
    y, x, z = matrices(data)
    z = z if instruments is None else instruments
    theta = linear_gmm(y, x, z, np.eye(4) if first is None else first)
    weight = np.linalg.inv(covariance(z * (y - x @ theta)[:, None]))
    theta = linear_gmm(y, x, z, weight)
    terms, slopes = z * (y - x @ theta)[:, None], z.T @ x / len(y)
    bread, mean = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight), terms.mean(0)
    return (
        theta,
        bread @ covariance(terms) @ bread.T / len(y),
        len(y) * mean @ weight @ mean,
        weight,
    )


def flat(values):
    return np.concatenate([np.ravel(each) for each in values.values()])


MA_START, MA_TRUTH = {"b": 0.1, "sigma": 1.2}, {"b": 0.3, "sigma": 1.0}


def moving_average(p, shocks):
    return p["sigma"] * (shocks[1:] + p["b"] * shocks[:-1])


AUTOCOVARIANCES = jgmm.Averages(lambda w: jnp.append(w[0], w[0] * w), lags=2)


def ma_data(n=300, seed=0):
    return moving_average(MA_TRUTH, np.random.default_rng(seed).normal(size=n + 1))


def quietly(call):
    with warnings.catch_warnings(action="ignore", category=jgmm.JgmmWarning):
        return call()


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def python(*arguments, **environment):
    """Start a new interpreter in the project's folder."""
    variables = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", **environment}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=ROOT, env=variables, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def output_of(process, seconds=300):
    try:
        out, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return out
