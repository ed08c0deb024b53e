"""Moments that are a part in the data plus a part in the parameters take one pass over the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution.rewrites.separating import separated
from jgmm.execution.tracing.staging import stage

SCALES = np.array([2.0, 3.0])
SEPARABLE = [
    lambda p, y: y - jnp.exp(p),
    lambda p, y: jnp.array([y[0] - p[0], -(y[1] ** 2 - p[0] ** 2 - p[1] + 1), p[1], y[0], 4.0]),
    lambda p, y: jnp.append((y - p) / SCALES * 5, (p[0] - (y[0] > 0))[None]),
]
ENTANGLED = [
    lambda p, y: (y - p) ** 2,
    lambda p, y: (y - p) * y,
    lambda p, y: SCALES / (y - p),
    lambda p, y: (y - p).astype(np.float32).astype(float),
    lambda p, y: jnp.where(y > 0, y - p, 0),
    lambda p, y: y - p[(y[0] > 0).astype(int)],
]
P, Y = np.array([0.3, 0.7]), np.array([1.5, -2.0])


@pytest.mark.parametrize("function", SEPARABLE)
def test_the_parts_add_up_and_each_ignores_the_other_input(function):
    of_data, of_parameters = separated(stage(function, P, Y), 1)
    found = jax.jit(lambda: of_data(np.nan * P, Y) + of_parameters(P, np.nan * Y))()
    assert_allclose(found, function(P, Y))


@pytest.mark.parametrize("function", ENTANGLED)
def test_anything_else_stays_whole(function):
    assert separated(stage(function, P, Y), 1) == []


@pytest.mark.quick_cases("two-step")
@pytest.mark.parametrize("method", ["two-step", "cue", "el"])
def test_a_compiled_fit_ends_as_one_on_the_host(method, compiled_route):
    def moments(p, row, scale):
        y = row["y"]
        return jnp.array(
            [y - p[0], y**2 - p[0] ** 2 - p[1], (y**3 - p[0] ** 3 - 3 * p[0] * p[1]) / scale]
        )

    random = np.random.default_rng(0)
    sets = [{"y": random.normal(size=n), "w": random.uniform(1, 2, n)} for n in (70, 90)]
    model, options = (
        jgmm.GMM(
            moments, np.array([0.1, 0.8]), method=method, covariance=jgmm.Robust(method != "el")
        ),
        {"weights": "w", "args": (2.0,)},
    )
    study, fit = jgmm.fit_many(model, sets, **options), model.fit(sets[1], **options)
    assert_allclose([study.params[1], study.std_errors[1]], [fit.params, fit.std_errors], rtol=1e-6)
