"""The solver's verdict on many seeded problems, judged by what SciPy gains from where it ended.

A stall is false, since every problem here has a minimum within reach. A convergence is false if
SciPy still gains more than the family allows.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jgmm
from tests.solvers import problems
from tests.solvers.problems import (
    choices,
    decay,
    electorate,
    kinks,
    network,
    ridge,
    turnout,
    volatility,
    wealth,
)

# In the units of J. Wide differences find the minimum of the trend, and some jag lies below that.
SMOOTH, CREASED, JAGGED = 0.1, 2, 4
ALLOWED = {
    **dict.fromkeys([network, decay, volatility, ridge], SMOOTH),
    **dict.fromkeys([kinks, wealth], CREASED),
    **dict.fromkeys([choices, turnout, electorate], JAGGED),
}
# The first seeds, and some on which a linear model alone stalls, crawls or stops too soon.
SAMPLE = {
    (network, True): [0, 1, 2],
    (decay, True): [0, 1, 2],
    (volatility, True): [0, 65, 72, 125, 156],
    (network, False): [0, 1, 2],
    (decay, False): [0, 1, 14],
    (volatility, False): [0, 11, 14],
    (ridge, False): [0, 1, 5, 118],
    (kinks, False): [0, 1, 2],
    (wealth, False): [0, 1, 8],
    (choices, False): [0, 2, 20],
    (turnout, False): [0, 45, 99],
}
# Seed 55 has a true local minimum just short of a crease, beyond which the criterion falls far. On
# seed 58 the search by differences ends on a crease, 2.1 above its minimum.
KNOWN = {(kinks, True): [55], (kinks, False): [55, 58]}


def lowest_of_scipy(problem, theta, is_local):
    """Long first steps can cross to another minimum, which is no fault of a local solver."""
    bounds, found = (problem.lower, problem.upper), []
    for share in [None] if is_local else [None, 0.05]:
        options = {"bounds": bounds, "x_scale": "jac", "diff_step": share, "max_nfev": 40}
        found.append(2 * optimize.least_squares(problem.residual, theta, **options).cost)
    steps = np.diag(np.where(theta < problem.upper, 1, -1) * np.maximum(abs(theta), 0.01))
    simplex = np.vstack([theta, theta + (0.001 if is_local else 0.05) * steps])
    options = {
        "maxfev": 300,
        "xatol": 1e-3,
        "fatol": 1e-3,
        "initial_simplex": simplex.clip(*bounds),
    }
    search = optimize.minimize(
        problem.criterion,
        theta,
        method="Nelder-Mead",
        bounds=optimize.Bounds(*bounds),
        options=options,
    )
    return min(*found, search.fun)


def false_verdicts(family, jit, seeds):
    """The seeds with a false stall, and those with a false convergence."""
    stalls, convergences = [], []
    for seed in seeds:
        problem = problems.make(family, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jgmm.JgmmWarning)
            result = problem.fit(jnp if jit else np, jit=jit)
        theta = problem.theta_of(result.params)
        gain = problem.criterion(theta) - lowest_of_scipy(problem, theta, is_local=jit)
        if not result.converged and result.status != jgmm.Status.NOT_IDENTIFIED:
            stalls.append((seed, result.status.name, gain))
        elif gain > ALLOWED[family]:
            convergences.append((seed, gain))
    return stalls, convergences


def label(value):
    return getattr(value, "__name__", None) or ("exact" if value else "differences")


@pytest.mark.parametrize(("family", "jit"), SAMPLE, ids=label)
def test_a_sample_of_verdicts_is_true(family, jit):
    assert false_verdicts(family, jit, SAMPLE[family, jit]) == ([], [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "jit"),
    [(each, False) for each in ALLOWED]
    + [(each, True) for each in (network, decay, volatility, ridge, kinks)],
    ids=label,
)
def test_verdicts_are_true(family, jit):
    seeds = range(12 if family is electorate else 60)
    stalls, convergences = false_verdicts(family, jit, seeds)
    assert (stalls, [seed for seed, _ in convergences]) == ([], KNOWN.get((family, jit), []))
