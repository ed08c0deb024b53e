"""Judge a simulated Jacobian against the noise of its own draws.

The noise gives G a rank and a strength that the model may lack. It is also correlated with the
noise of g, which biases the estimate as many weak instruments do. Both are measured on other sets
of as many draws, one set after another, until the verdict is clear.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.core.bread import decompose
from jgmm.core.outcome import Outcome, failed
from jgmm.core.sampling import positive_errors
from jgmm.core.verdict import is_one_of
from jgmm.errors import quoted
from jgmm.execution import journal
from jgmm.execution.driver import diagonal, dot, iterate, may, select, shortcut, xp
from jgmm.execution.precision import rank_tolerance, real
from jgmm.numerics.linalg import lengths, whiten
from jgmm.solvers.criterion import clip
from jgmm.solvers.differences import Stencil, ellipse
from jgmm.status import Status

if TYPE_CHECKING:
    from jgmm.problems.simulated import SimulatedProblem

# All are judgements.
MOST_SHARE = 0.1  # of noise in what G says of a parameter, as in the rule that F must exceed 10
MOST_BIAS = 0.4  # in standard errors, at which a 95% interval still covers 93%
_MARGIN = 2.5  # by which the advised draws should keep within both limits
_DOUBT = 0.03  # r sets clear a share below _DOUBT^(2 / r) of the most, so pure noise seldom passes
_FEWEST_SETS, _SETS = 4, 12  # that measure a noise which is far too large, and any other
_MOST_SETS = 48  # that must all fail to show a slope
_WITH_OWN = 2  # sets, up to which the fit's own draws count as one more
_THIN_NOISE = 10  # times the variance of all draws, which a thinned part has at least
_WIDTH, _RETREAT = 4.0, 0.25  # of a difference in standard errors, and its factor after a failure
_MOST_MISS = 0.5  # of the solver's slopes, squared, by the first wide differences
# A slope that is all noise has a share of about d / chi2(d). This times 100^(1/d) is far more.
_MOST_IF_PURE = 8.0
_LEAST_NOISE = 0.5  # the share from which fixed shocks, which have no other sets, show no slope


class Noise(NamedTuple):
    """The arrays have an entry for each of the solver's coordinates."""

    share: Any  # of noise in what G says of a parameter, at the most
    ratio: Any  # of that noise to what endless draws would say
    biases: Any  # in standard errors
    is_involved: Any  # whether its share is too large
    is_deficient: Any  # whether endless draws would seem to give no slope in some direction

    @property
    def is_too_large(self) -> Array:
        return (self.share > MOST_SHARE) | (abs(self.biases).max() > MOST_BIAS)


class _Sums(NamedTuple):
    """Over the sets, of their deviations from the fit's own draws."""

    slopes: Array  # what no step could explain, and then the change in the standard error
    squares: Array
    moments: Array
    products: Array  # of the unexplained slopes and the moments
    scaled: Array  # the slopes in a metric that depends on no weight
    scaled_squares: Array


class _Yardstick:
    """It measures a change in g and G by what the change does to the estimate."""

    def __init__(self, problem: "SimulatedProblem", outcome: Outcome) -> None:
        self._problem, self._outcome, matrix = problem, outcome, outcome.moment_cov
        whitening, errors = whiten(matrix), positive_errors(problem, xp.sqrt(diagonal(matrix)))
        self._scaler = xp.where(whitening.is_regular, whitening.matrix, xp.diag(1 / errors))
        self._whitener = self._scaler if problem.is_just_identified else outcome.whitener
        self._parts = decompose(outcome, self._whitener, rank_tolerance())
        self._gauge, self.axes = ellipse(self._parts, self._whitener, matrix)[:2]

    def sums_of(self, moments: Array, slopes: Array, inflation: float) -> _Sums:
        """The sums of one set of draws, whose variance is `inflation` times the fit's own."""
        moments = (moments - self._outcome.moments) / inflation**0.5
        slopes = (slopes - self._outcome.slopes) / inflation**0.5
        white, gaps = dot(slopes, self._whitener.T), dot(self._whitener, moments)
        basis, combinations = self._parts.basis, self._parts.combinations
        # For each parameter: the noise that no step explains, and its error's relative change.
        outside = dot(combinations.T, combinations, white - dot(white, basis.T, basis))
        errors = lengths(self.axes.T)
        inside = (dot(self.axes.T, self.axes, white, self._gauge.T) * self.axes.T).sum(axis=1)
        relative = outside / lengths(combinations.T)[:, None]
        both = xp.concatenate([relative, (inside / errors**2)[:, None]], axis=1)
        scaled = dot(self.axes, slopes, self._scaler.T)
        squares, products = (both * both).sum(axis=1), dot(relative, gaps)
        return _Sums(both, squares, gaps, products, scaled, dot(scaled, scaled.T))

    def noise(self, sums: _Sums, sets: Any) -> Noise:
        """Parts of fixed shocks scatter about the whole, and new sets about an unknown mean."""
        problem, count = self._problem, sets + (sets <= _WITH_OWN)
        shrink, freedom = (0, sets) if problem.has_fixed_shocks else (1 / count, count - 1)
        shares = (sums.squares - shrink * (sums.slopes**2).sum(axis=1)) / freedom
        products = (sums.products - shrink * dot(sums.slopes[:, :-1], sums.moments)) / freedom

        mean, pooled = dot(self.axes, self._outcome.slopes, self._scaler.T), 1
        if not problem.has_fixed_shocks:
            mean, pooled = mean + sums.scaled / sets, sets
        scatter = (sums.scaled_squares - shrink * dot(sums.scaled, sums.scaled.T)) / freedom
        root = whiten(dot(mean, mean.T)).matrix
        left = (dot(root, scatter) * root).sum(axis=1).max() / pooled  # the share, in that mean
        share, is_involved = shares.max(), shares > MOST_SHARE
        if problem.settings.is_derivative_free:  # these differences may be wider than the solver's
            share = xp.fmax(share, xp.minimum(pooled * left, 1) * (sets > _WITH_OWN))
        # Under heavy tails the other sets can be so wild that they hide any slope.
        is_tame = share < _MOST_IF_PURE * 100 ** (1 / _freedom(problem))
        return Noise(
            share=share,
            ratio=pooled * left / (1 - xp.minimum(left, _LEAST_NOISE)),
            biases=products * lengths(self._parts.combinations.T) / lengths(self.axes.T),
            is_involved=is_involved | ~is_involved.any(),
            is_deficient=(share > MOST_SHARE) & is_tame & ~(left <= _least_left(problem)),
        )


def _freedom(problem: "SimulatedProblem") -> int:
    """d = m - k + 1, the dimensions in which noise can give one more direction a slope."""
    return len(problem.names) - problem.space.count + 1


def _least_left(problem: "SimulatedProblem") -> float:
    """Where there is no slope, the share is about d / chi2(d)."""
    freedom = min(_freedom(problem), 4)
    return _LEAST_NOISE if problem.has_fixed_shocks else freedom / (freedom + 8)


def _is_clear(noise: Noise, freedom: Any) -> Array:
    is_small = noise.share < MOST_SHARE * _DOUBT ** (2 / freedom)
    return is_small & (abs(noise.biases).max() < MOST_BIAS / 2)


def _linearized(problem: "SimulatedProblem", theta: Array, steps: Array) -> tuple[Array, Array]:
    """g and G, by differences if the solver took them so."""
    if not problem.settings.is_derivative_free:
        return journal.watched(problem.linearize, (0, 0))(theta)
    ends = clip(xp.concatenate([theta + steps, theta - steps]).astype(real()), problem.box)
    found = journal.side_by_side(problem.moments, 0, problem.at_each)(ends)
    (upper, lower), changes = xp.split(ends, 2), xp.subtract(*xp.split(found, 2))
    return found.mean(axis=0), Stencil(upper, lower, changes).slopes_of(changes)


def _none(count: int) -> Noise:
    zero = real()(0)
    return Noise(zero, zero, xp.zeros(count, real()), xp.zeros(count, bool), np.False_)


def measured(problem: "SimulatedProblem", outcome: Outcome) -> Noise:
    """Measure a prepared problem's noise. A failed fit, one fixed draw or a penalty hides it."""
    is_due = problem.settings.se.is_computed and is_one_of(outcome.status, Status.CONVERGED)
    is_single = problem.has_fixed_shocks and problem.plan.draws == 1
    if is_single or problem.penalty is not None or not (problem.checks_draws and may(is_due)):
        return _none(problem.space.count)
    stick, theta = _Yardstick(problem, outcome), problem.space.free_in(outcome.values)
    is_due &= xp.isfinite(stick.axes.sum())

    def from_a_part() -> Noise | None:
        """Use a part of very many draws, which costs far less than a new set."""
        if not is_due or (thin := problem.thinned()) is None:
            return None
        sums = stick.sums_of(*_linearized(thin, theta, _WIDTH * stick.axes), _THIN_NOISE / 2)
        return _none(len(theta)) if _is_clear(stick.noise(sums, 1), 1) else None

    return shortcut(from_a_part, lambda: _in_turn(problem, theta, stick, is_due))


class _Progress(NamedTuple):
    goes_on: Any
    tries: Any
    sets: Any  # the tries that gave usable slopes
    width: Any
    sums: _Sums
    noise: Noise


def _in_turn(problem: "SimulatedProblem", theta: Array, stick: _Yardstick, is_due: Any) -> Noise:
    count, width, is_fixed = len(theta), len(problem.names), problem.has_fixed_shocks
    most_freedom = problem.plan.draws - 1 if is_fixed else _MOST_SETS

    def measure(state: _Progress) -> tuple[Array, Array]:
        other = problem.redrawn(state.tries, _MOST_SETS)
        return _linearized(other, theta, state.width * stick.axes)

    def advance(state: _Progress, found: tuple[Array, Array]) -> _Progress:
        new = stick.sums_of(*found, problem.redrawn_variance)
        is_usable = xp.isfinite(new.squares.sum() + new.moments.sum())
        if problem.settings.is_derivative_free:  # the solver too narrows differences that bend
            is_usable &= (state.tries > 0) | (new.squares.max() < _MOST_MISS)
        sums = select(is_usable, jax.tree.map(xp.add, state.sums, new), state.sums)
        tries, sets = state.tries + 1, state.sets + is_usable
        used = xp.maximum(sets, 1).astype(real())
        noise = stick.noise(sums, used)
        is_clear = is_usable & _is_clear(noise, xp.minimum(used, most_freedom))
        excess = xp.maximum(noise.share / MOST_SHARE, abs(noise.biases).max() / MOST_BIAS)
        is_plain = (sets >= _FEWEST_SETS) & (excess > _SETS / used) & (not is_fixed)
        goes_on = (tries < _SETS) & ~is_plain | noise.is_deficient & (not is_fixed)
        return _Progress(
            goes_on & ~is_clear & (tries < _MOST_SETS),
            tries,
            sets,
            xp.where(is_usable, state.width, _RETREAT * state.width),
            sums,
            select(is_clear | (sets <= _WITH_OWN), _none(count), noise),
        )

    shapes = (count, width + 1), count, width, count, (count, width), (count, count)
    zeros = _Sums(*(xp.zeros(each, real()) for each in shapes))
    first = _Progress(is_due, np.int32(0), np.int32(0), real()(_WIDTH), zeros, _none(count))
    return iterate(lambda state: state.goes_on, measure, advance, first).noise


def without_false_rank(problem: "SimulatedProblem", outcome: Outcome, noise: Noise) -> Outcome:
    """A fit whose G has its rank from the noise alone is not identified."""
    space, involved = problem.space, noise.is_involved
    if space.chart is not None:
        involved = space.chart.spread(involved, space.layout.free)
    outcome = failed(outcome, Status.NOT_IDENTIFIED, noise.is_deficient)
    return outcome._replace(
        unidentified=xp.where(noise.is_deficient, involved, outcome.unidentified)
    )


def _rounded_up(count: float) -> int:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** math.floor(math.log10(count))
    return int(next(each * power for each in (1, 2, 5, 10) if each * power >= count))


def in_words(problem: "SimulatedProblem", noise: Noise) -> str:
    """The warning for a noise that is too large, with the number of draws that would do."""
    plan, names = problem.plan, np.array(problem.space.names)
    draws = plan.draws * (1 if problem.shocks.mirror is None else 2)
    bias, ratio = abs(noise.biases).max(), np.fmax(np.nan_to_num(noise.ratio), noise.share)
    # Both fall as 1 / H. More draws also take their own noise out of the standard error and of G.
    bias_factor = bias * (1 + 1 / (plan.draws * plan.length_ratio)) ** 0.5 * (1 + ratio) ** 0.5
    factor = _MARGIN * max(min(ratio, 1e6) / MOST_SHARE, min(bias_factor, 1e6) / MOST_BIAS)
    enough = f"{_rounded_up(draws * factor):,}"
    if noise.is_deficient:
        return (
            "The Jacobian has full rank only through the noise of the draws, since other draws do "
            "not confirm its slope. If the model is identified at all, it needs more than "
            f"{enough} draws, and it now has {draws:,}."
        )
    faults = []
    if noise.share > MOST_SHARE:
        faults.append(
            f"makes up about {min(noise.share, 1):.0%} of the information that the Jacobian gives "
            f"on {quoted(names[noise.is_involved])}"
        )
    if bias > MOST_BIAS:
        biased = quoted(names[abs(noise.biases) > MOST_BIAS])
        faults.append(f"biases {biased} by up to {bias:.1f} standard errors")
    return (
        f"There are too few draws ({draws:,}). Their noise {', and '.join(faults)}, so the "
        f"standard errors and intervals cannot be trusted. Use about {enough} draws, or fewer and "
        "more informative statistics. If the standard errors then grow, the model is weakly "
        "identified or not at all."
    )
