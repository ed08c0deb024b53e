"""Choose where to evaluate the criterion, so that a plot shows the valley around the estimate."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.errors import warn
from jgmm.inference import surfaces
from jgmm.inference.description import Description
from jgmm.numerics.linalg import inverse
from jgmm.problems.base import ModelProblem
from jgmm.results.figures import plots
from jgmm.results.figures.moment_curves import Ranges, given_ranges

# Counts of points are odd, so that one is the estimate. All are judgements.
_POINTS, _PROFILE_POINTS = 61, 25
_REACH = 4.3  # standard errors on each side, which holds the 99.9% region of two parameters
_WIDENINGS = 2  # doublings of a side on which the criterion stays below the 99% level
_NARROW = 0.95  # the correlation beyond which a plain grid would break a valley into beads
_LINE_LEVELS, _CONTOUR_LEVELS = (0.95, 0.99), (0.5, 0.9, 0.95, 0.99, 0.999)


def _critical(levels: Sequence[float], df: int) -> np.ndarray:
    from scipy.special import chdtri

    return chdtri(df, 1 - np.array(levels))


@dataclasses.dataclass(frozen=True)
class Landscape:
    """A fit's criterion. Parameters are known by their place among the free ones."""

    description: Description
    outcome: Outcome
    problem: ModelProblem  # with its data and any constraints
    at: Callable[[np.ndarray], np.ndarray]  # the criterion at each row of free parameters

    @property
    def _estimate(self) -> np.ndarray:
        return np.array(self.outcome.values)[list(self.description.layout.free)]

    @property
    def _bounds(self) -> np.ndarray:
        space = self.problem.space.unconstrained()
        return np.array([space.lower, space.upper])

    @property
    def _is_chi_squared(self) -> bool:
        """Whether a rise of the criterion is a test statistic, which needs the optimal weight."""
        problem = self.problem
        is_optimal = self.description.is_efficient and problem.settings.se_covariance is None
        is_optimal &= problem.penalty is None
        return (
            is_optimal and not problem.is_likelihood and bool(np.isfinite(self.outcome.cov).any())
        )

    def _cov(self, places: list[int], holds_others: bool) -> np.ndarray:
        """The covariance of these parameters, given the others if the plot holds them."""
        cov, block = np.array(self.outcome.cov), np.ix_(places, places)
        if not holds_others or self.outcome.turns is not None:
            return cov[block]
        with np.errstate(all="ignore"):
            given = np.array(inverse(inverse(self.outcome.cov)[block]))
            if not (given.diagonal() > 0).all():  # as where some parameter has no standard error
                white = self.outcome.slopes[places] @ self.outcome.whitener.T
                given = np.array(inverse(self.description.n * white @ white.T))
                return given if self._is_chi_squared else cov[block]
        return given

    def _ends(self, at: int, variance: float, times: np.ndarray | float = 1) -> np.ndarray:
        value = self._estimate[at]
        reach = _REACH * variance**0.5 if 0 < variance < np.inf else (abs(value) or 1) / 2
        return np.clip(value + reach * np.multiply((-1, 1), times), *self._bounds[:, at])

    def _moved(self, places: list[int], *coordinates: np.ndarray) -> np.ndarray:
        thetas = np.tile(self._estimate, (coordinates[0].size, 1))
        thetas[:, places] = np.reshape(coordinates, (len(places), -1)).T
        return np.array(self.at(thetas)).reshape(coordinates[0].shape)

    def _along(self, at: int, points: np.ndarray, profile: bool) -> np.ndarray:
        if not profile:
            return self._moved([at], points)
        thetas = surfaces.profile_of(self.problem, self.outcome, at, points)
        is_found, values = np.isfinite(thetas).all(axis=1), np.full(len(points), np.nan)
        if is_found.any():
            values[is_found] = self.at(thetas[is_found])
        return values

    def _default_points(self, at: int, profile: bool, lowest: float) -> np.ndarray:
        variance, times = self._cov([at], not profile)[0, 0], np.ones(2)
        for _ in range(_WIDENINGS * self._is_chi_squared):
            rises = self._along(at, self._ends(at, variance, times), profile) - lowest
            if not (is_low := rises < _critical(_LINE_LEVELS, 1)[-1]).any():
                break
            times[is_low] *= 2
        low, high = self._ends(at, variance, times)
        half, value = (_PROFILE_POINTS if profile else _POINTS) // 2 + 1, self._estimate[at]
        return np.unique([np.linspace(low, value, half), np.linspace(value, high, half)])

    def plot(
        self, places: list[int], ranges: Ranges | None, profile: bool, ax: "plots.SomeAxes | None"
    ) -> np.ndarray:
        layout, lowest = self.description.layout, float(self.at(self._estimate[None])[0])
        given, curves = given_ranges(layout, ranges, self._bounds), []
        for at in places:
            if at in given:
                low, high = given[at]
                points = np.linspace(low, high, _PROFILE_POINTS if profile else _POINTS)
            else:
                points = self._default_points(at, profile, lowest)
            values, name = self._along(at, points, profile), layout.free_names[at]
            curves.append(plots.Curves(name, points, self._estimate[at], values))
        if profile and (failed := sum(int(np.isnan(each.values).sum()) for each in curves)):
            warn(
                f"The other parameters could not be fitted at {failed} point(s), which the plot "
                "leaves blank. Give narrower ranges."
            )
        levels = dict(zip(_LINE_LEVELS, lowest + _critical(_LINE_LEVELS, 1), strict=True))
        is_cut = [at not in given for at in places]
        return plots.criterion_along(
            curves, levels if self._is_chi_squared else {}, is_cut, profile, ax
        )

    def plot_pair(
        self, places: list[int], ranges: Ranges | None, ax: "plots.Axes | None"
    ) -> "plots.Axes":
        layout, cov = self.description.layout, self._cov(places, True)
        given, estimate = given_ranges(layout, ranges, self._bounds), self._estimate[places]
        ends = [given.get(at, self._ends(at, cov[i, i])) for i, at in enumerate(places)]
        x, y = np.meshgrid(*(np.linspace(low, high, _POINTS) for low, high in ends))
        if cov[0, 1] ** 2 > _NARROW**2 * cov[0, 0] * cov[1, 1] > 0:
            # Each column of the grid is densest on the floor of the valley.
            floor = np.clip(estimate[1] + cov[0, 1] / cov[0, 0] * (x - estimate[0]), *ends[1])
            sides = np.linspace(-1, 1, _POINTS)[:, None]
            y = floor + (np.where(sides < 0, *ends[1]) - floor) * abs(sides) ** 2.5
        values = self._moved(places, x, y)
        rises = values - np.nanmin([*values.ravel(), self.at(self._estimate[None])[0]])
        levels = _critical(_CONTOUR_LEVELS, 2)
        if not self._is_chi_squared:  # then only their spacing is of use
            white = self.outcome.slopes[places] @ self.outcome.whitener.T
            scale = np.trace(self.description.n * white @ white.T @ cov) / 2
            scale = 1 if self.problem.is_likelihood else scale
            levels *= scale if 0 < scale < np.inf else np.nanmedian(rises) / levels[-1] or 1
        names = [layout.free_names[at] for at in places]
        chances = _CONTOUR_LEVELS if self._is_chi_squared else ()
        return plots.criterion_over(names, (x, y), rises, levels, chances, estimate, ax)
