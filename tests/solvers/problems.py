"""Seeded least-squares problems that are bounded, jagged, curved or far from fitting.

Each model is written once for NumPy and for JAX, and its random parts are arguments, so that one
compilation serves every seed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jgmm


class Problem(NamedTuple):
    model: Callable  # of an array namespace, the parameters and the arguments
    args: tuple
    values: np.ndarray
    errors: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def residual(self, theta):
        with np.errstate(all="ignore"):
            return (self.model(np, theta, *self.args) - self.values) / self.errors

    def criterion(self, theta):
        return np.nan_to_num((self.residual(theta) ** 2).sum(), nan=np.inf)

    @property
    def names(self):
        return [f"p{place:02}" for place in range(len(self.start))]

    def theta_of(self, params, xp=np):
        return xp.stack([params[name] for name in self.names])

    def estimator(self, xp, **options):
        bounds = {
            name: tuple(side if np.isfinite(side) else None for side in sides)
            for name, *sides in zip(self.names, self.lower, self.upper, strict=True)
            if np.isfinite(sides).any()
        }
        return jgmm.MinimumDistance(
            lambda params, *args: self.model(xp, self.theta_of(params, xp), *args),
            dict(zip(self.names, self.start, strict=True)),
            bounds=bounds or None,
            **options,
        )

    def fit(self, xp, checkpoint=None, **options):
        return self.estimator(xp, **options).fit_moments(
            self.values, np.diag(self.errors**2), args=self.args, checkpoint=checkpoint
        )


def _problem(random, model, args, truth, start, errors, misfit, lower=-np.inf, upper=np.inf):
    """The values miss the model by `misfit` errors each, and the start lies inside the bounds."""
    exact = model(np, np.asarray(truth, float), *args)
    errors = errors(exact) if callable(errors) else np.full(len(exact), errors)
    values = exact + misfit * errors * random.normal(size=len(exact))
    lower, upper = (np.full(len(truth), side, float) for side in (lower, upper))
    margin = np.minimum(upper - lower, 1) / 50
    start = np.clip(start, lower + margin, upper - margin)
    return Problem(model, args, values, errors, start, lower, upper)


def _network(xp, theta, inner, outer):
    return outer @ xp.tanh(inner @ theta) + 0.1 * inner[: len(outer)] @ theta


def network(random, misfit):
    """Six parameters in a box that cuts off the truth."""
    args, truth = (
        (random.normal(size=(14, 6)) / 2, random.normal(size=(12, 14))),
        random.normal(size=6),
    )
    centre = truth + 0.6 * random.normal(size=6)
    start = centre + random.uniform(-0.7, 0.7, 6)
    return _problem(random, _network, args, truth, start, 0.05, misfit, centre - 0.7, centre + 0.7)


def _decay(xp, theta, times):
    return theta[0] * xp.exp(-theta[1] * times) + theta[2] * xp.exp(-theta[3] * times)


def decay(random, misfit):
    """Two rates of decay, which trade off along a narrow and curved valley."""
    truth = np.array([2, 0.3, 1, 1.5]) * np.exp(0.3 * random.normal(size=4))
    start, times = truth * np.exp(0.7 * random.normal(size=4)), np.linspace(0, 6, 12)
    return _problem(random, _decay, (times,), truth, start, 0.01, misfit, 0.01, [10, 3, 10, 8])


def _volatility(xp, theta):
    level, persistence, shock = theta
    mean, variance = level / (1 - persistence), shock**2 / (1 - persistence**2)
    powers, lags = np.array([1, 2, 4]), np.array([1, 2, 3])
    own = xp.exp(powers * mean / 2 + powers**2 * variance / 8)
    return xp.concatenate([own, xp.exp(mean + variance * (1 + persistence**lags) / 4)])


def volatility(random, misfit):
    """The persistence is weakly identified, and its valley often bends away to a bound."""
    truth = np.array([-0.2, 0.9, 0.36])
    start = truth * np.exp([0.3, 0.03, 0.3] * random.normal(size=3))
    bounds = [-np.inf, 0, 1e-4], [np.inf, 0.999, np.inf]
    return _problem(random, _volatility, (), truth, start, lambda x: x / 30, misfit, *bounds)


def _ridge(xp, theta, slopes, bends):
    return xp.exp(slopes * (theta[0] + theta[1] ** 2)) + bends * xp.cosh(theta[1] - 1)


def ridge(random, misfit):
    """The second parameter matters apart from the first only through a term that turns round."""
    args = np.linspace(0.3, 2, 7), random.uniform(0.02, 0.2) * np.arange(1, 8)
    start = [0.8, 0.3] + 0.3 * random.normal(size=2)
    return _problem(random, _ridge, args, [0.5, 0.8], start, lambda x: x / 60, misfit)


def _kinks(xp, theta, inner, shifts):
    return xp.maximum(inner @ theta + shifts, 0).mean(axis=1) + 0.2 * inner[:, 0] @ theta


def kinks(random, misfit):
    """Piecewise linear moments, whose minimum often lies on a crease."""
    args, truth = (
        (random.normal(size=(10, 3, 4)), random.normal(size=(10, 3))),
        random.normal(size=4),
    )
    start = truth + random.normal(size=4)
    return _problem(random, _kinks, args, truth, start, 0.03, misfit, -4, 4)


def _wealth(xp, theta, shocks):
    ages, grid = np.arange(1, 7), np.linspace(0, 50, 8)
    income = xp.exp(0.4 * ages * (theta[0] + theta[1] ** 2) + shocks / 2)
    held = xp.interp(income, grid, grid**0.85) + ages * xp.cosh(theta[1] - 1) / 10
    return xp.median(held, axis=0)


def wealth(random, misfit):
    """Simulated medians by age, from a coarse grid, with a curved ridge."""
    args, start = (random.normal(size=(201, 6)),), [0.8, 0.3] + 0.15 * random.normal(size=2)
    return _problem(random, _wealth, args, [0.5, 0.8], start, lambda x: x / 50, misfit)


def _choices(xp, theta, traits, shocks):
    utility = traits @ theta[:3] + xp.exp(theta[3] * traits[:, 1]) * shocks
    chosen = xp.stack([utility > 0, utility > theta[4]]) * 1.0
    return (chosen @ xp.concatenate([traits, traits[:, 1:] ** 2], axis=1)).ravel() / len(shocks)


def choices(random, misfit):
    """Shares of an ordered choice, which jump."""
    traits = np.column_stack([np.ones(2000), random.normal(size=(2000, 2))])
    truth, args = np.array([0.3, 0.8, -0.5, 0.2, 1.0]), (traits, random.normal(size=2000))
    start, bounds = truth + 0.4 * random.normal(size=5), ([-3, -3, -3, -1, 0.1], [3, 3, 3, 1, 4])
    return _problem(random, _choices, args, truth, start, 0.015, misfit, *bounds)


def _turnout(xp, theta, tastes):
    """Each group has five parameters. The cost of refusing is common to all."""
    groups = theta[:-1].reshape(-1, 5)
    present, warned, response, mean, spread = (groups[:, i, None, None] for i in range(5))
    worth = mean + spread * tastes + np.array([0.0, 5, 9, 15])[:, None]
    answers, surplus = worth > -theta[-1], xp.maximum(worth, -theta[-1])
    sought = warned * xp.clip(present + response * surplus, 0, 1)
    opens = sought + (1 - warned) * present
    outcomes = [present * answers, opens, opens * answers, opens - sought * (surplus <= 0)]
    return xp.stack([*outcomes, present * warned * (surplus < 0)]).mean(axis=-1).ravel()


def turnout(random, misfit, groups=1):
    """A door-to-door survey. Shares jump, parameters differ in size, and some end on bounds."""
    truth = np.array([0.4, 0.35, 0.13, -20, 26] * groups + [2.0])
    truth = truth * np.exp(0.15 * random.normal(size=len(truth)))
    first = np.array([[0.2, 0.2, 0, -30, 8] * groups + [0], [0.5, 0.5, 0.1, 0, 30] * groups + [10]])
    bounds = [0, 0, 0, -200, 1] * groups + [0], [1, 1, 1, 200, 200] * groups + [50]
    args, start = (random.normal(size=2000 // groups),), random.uniform(*first)
    return _problem(random, _turnout, args, truth, start, 0.015, misfit, *bounds)


def electorate(random, misfit):
    """The same with 21 parameters."""
    return turnout(random, misfit, groups=4)


MISFITS = 1, 3, 10


def make(family, seed):
    return family(np.random.default_rng(seed), MISFITS[seed % len(MISFITS)])
