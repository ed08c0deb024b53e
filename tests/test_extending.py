"""A new method, variance, covariance or solver is one class, as the architecture page shows."""

import re
import sys
import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jgmm
from jgmm.core import presets
from jgmm.inputs.keys import raw_key, stream
from tests import designs

IMPORTS = """
import dataclasses
from jgmm import Status
from jgmm.core.methods.stepped import Stepped
from jgmm.core.variances.variance import Variance
from jgmm.covariance.covariance import Covariance, LongRun
from jgmm.execution.driver import while_loop, xp
from jgmm.solvers.criterion import clip, minimum_at
from jgmm.solvers.solver import Solver
"""
shown = sys.modules["shown"] = types.ModuleType("shown")
PAGE = (designs.ROOT / "docs" / "architecture.md").read_text()
exec(IMPORTS + "".join(re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL)), vars(shown))
SETS = [designs.linear_data(seed, n) for seed, n in enumerate([150, 200])]


def three_steps(y, x, z, shift):
    """The estimate, and its errors if the moments were uncorrelated."""
    weight, slopes = np.eye(4), z.T @ x / len(y)
    for _ in range(3):
        bread = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
        theta = bread @ (z.T @ y / len(y) - shift)
        covariance = designs.robust(z * (y - x @ theta)[:, None] - shift)
        weight = np.linalg.inv(covariance)
    return theta, np.sqrt(bread**2 @ covariance.diagonal() / len(y))


def updated_diagonal(y, x, z, shift):
    def criterion(theta):
        terms = z * (y - x @ theta)[:, None] - shift
        return len(y) * (terms.mean(axis=0) ** 2 / (terms**2).mean(axis=0)).sum()

    options = {"xatol": 1e-10, "fatol": 1e-14}
    return (minimize(criterion, [2.0, 1.0], method="Nelder-Mead", options=options).x,)


class DiagonalRobust(jgmm.Robust):
    """It must not inherit the shortcuts of the formula that it replaces."""

    _of_terms = shown.Uncorrelated._of_terms


VARIANTS = {
    "method, variance and solver": (
        {
            "method": shown.ThreeStep(),
            "se": shown.IgnoringCorrelations(),
            "solver": shown.FullSteps(),
        },
        three_steps,
    ),
    "covariance": ({"method": "cue", "covariance": shown.Uncorrelated()}, updated_diagonal),
    "subclass": ({"method": "cue", "covariance": DiagonalRobust()}, updated_diagonal),
}


@pytest.mark.quick_cases("method, variance and solver")
@pytest.mark.parametrize("name", VARIANTS)
def test_a_new_variant_gives_what_numpy_does_on_every_route(name, request):
    options, by_hand = VARIANTS[name]

    def check(found, data, at=(), shift=0.0):
        numbers = [np.array(list(x.values())).T[at] for x in (found.params, found.std_errors)]
        for ours, theirs in zip(numbers, by_hand(*designs.matrices(data), shift), strict=False):
            assert_allclose(ours, theirs, rtol=1e-6)

    model = jgmm.GMM(designs.moment, designs.START, **options)
    check(result := model.fit(SETS[0]), SETS[0])
    key = jax.random.key_data(stream(raw_key(0), "resamples", 0))
    rows = np.asarray(jax.random.randint(stream(key, "data", 0), (150,), 0, 150))
    resample = {name: column[rows] for name, column in SETS[0].items()}
    check(jgmm.bootstrap(result, replications=2), resample, 0, result.moments)
    request.getfixturevalue("compiled_route")
    check(jgmm.fit_many(model, SETS[1:]), SETS[1], 0)


def test_a_new_covariance_sees_the_users_own_moments_where_they_are_nearly_collinear():
    y, x, z = designs.matrices(SETS[0])
    z[:, 3] = z[:, 2] + 1e-6 * z[:, 3]
    model = jgmm.GMM(
        lambda b, row: row["z"] * (row["y"] - row["x"] @ b),
        np.zeros(2),
        se_covariance=shown.Uncorrelated(),
    )
    result = model.fit({"y": y, "x": x, "z": z})
    # The optimal combination of the moments does not depend on their basis, so take a sound one.
    q, r = np.linalg.qr(z)
    first = np.linalg.lstsq(z.T @ x, z.T @ y)[0]
    weighted = (x.T @ q) @ np.linalg.inv(designs.robust(q * (y - x @ first)[:, None]))
    bread = np.linalg.solve(weighted @ q.T @ x, weighted) @ np.linalg.inv(r.T)
    squares = ((z * (y - x @ bread @ z.T @ y)[:, None]) ** 2).sum(axis=0)
    assert_allclose(result.std_errors, np.sqrt(bread**2 @ squares), rtol=1e-4)


class BySteps(shown.Variance):
    name = words = "by steps"

    def covariance(self, problem, found, sandwich):
        return sandwich.matrix * problem.settings.method.steps


@pytest.mark.slow
def test_a_new_variance_with_a_public_name_sees_the_real_method(compiled_route, monkeypatch):
    monkeypatch.setitem(presets.VARIANCES, BySteps.name, BySteps())
    model = jgmm.GMM(designs.moment, designs.START, method=shown.ThreeStep())
    study = jgmm.fit_many(model.replace(se=BySteps.name), SETS[:1])
    for name, error in model.fit(SETS[0]).std_errors.items():
        assert_allclose(study.std_errors[name], 3**0.5 * error, rtol=1e-6)
