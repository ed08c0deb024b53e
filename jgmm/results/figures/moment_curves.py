"""How each moment responds to each parameter, as a table and as curves, in a fit or a preview."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.errors import InputError, UnknownNameError, UsageError, quoted, shown, suggestion
from jgmm.inference.description import ERRORS_OMITTED, Description
from jgmm.inference.hypothesis import critical_value
from jgmm.inputs.names import covered_by
from jgmm.inputs.parameters import Layout
from jgmm.results.figures import plots
from jgmm.results.tables.numbers import decimals
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Table

Ranges = Mapping[str, tuple[float, float]]

_POINTS = 21  # on each curve
_REACH = 4  # standard errors of the parameter on each side
_MOST_ROWS, _MOST_COLUMNS = 10, 6  # of panels, beyond which the moments share a parameter's panel
_LEVEL = 0.95


def sign_of(outcome: Outcome) -> int:
    """The sign that turns a change in g into one in the model's statistics, if it has any."""
    return 1 if outcome.target is None else -1


def _spread(description: Description, outcome: Outcome) -> np.ndarray:
    spread = np.sqrt(outcome.errors_cov.diagonal() / description.n)
    return np.where(spread > 0, spread, np.nan)


def elasticities(
    description: Description, outcome: Outcome, jacobian: np.ndarray, warnings: Sequence[str]
) -> Table:
    names, free = description.moment_names, description.layout.free_names
    spread, notes = _spread(description, outcome), []
    if outcome.target is None:
        caption = "Change in the moment when the parameter rises, each in standard errors"
        errors = np.sqrt(outcome.cov.diagonal())
        matrix = jacobian * np.where(np.isfinite(errors), errors, np.nan) / spread[:, None]
        notes += [ERRORS_OMITTED] * (description.omits_errors and bool(np.isnan(matrix).all()))
    else:
        caption = "Percentage change in the model's statistic when the parameter grows by 1%"
        levels = outcome.target - outcome.moments
        values = outcome.values[np.array(description.layout.free)]
        matrix = -jacobian * values / np.where(levels == 0, np.nan, levels)[:, None] + 0.0
        if (is_small := abs(levels) < spread).any():
            notes.append(
                "These statistics are within a standard error of zero, so their elasticities "
                f"mean little: {quoted(np.array(names)[is_small])}."
            )
    rows = [[name, *(decimals(x, 3) for x in row)] for name, row in zip(names, matrix, strict=True)]
    content = Content("Elasticities", [Grid(["", *free], rows, caption)], warnings, notes=notes)
    return Table(content, Frame({"moment": names}, dict(zip(free, matrix.T, strict=True))))


def given_ranges(
    layout: Layout, ranges: Ranges | None, bounds: np.ndarray
) -> dict[int, np.ndarray]:
    """The user's ranges, by place among the free parameters, whose `bounds` have two rows."""
    found = {}
    for places, pair in layout.entries({} if ranges is None else ranges, "ranges"):
        name = layout.names[places[0]]
        if np.shape(pair) != (2,) or None in pair or not -np.inf < pair[0] < pair[1] < np.inf:
            raise UsageError(f"The range of {name!r} must be (low, high), not {shown(pair)}.")
        if not (free := [layout.free.index(x) for x in places if x in layout.free]):
            raise InputError(f"ranges names {name!r}, which is fixed. Name free parameters.")
        for at in free:
            found[at] = np.clip(np.array(pair, float), *bounds[:, at])
            if found[at][0] == found[at][1]:
                raise InputError(f"The range of {name!r} is outside its bounds. Choose another.")
    return found


def _chosen(description: Description, names: Sequence[str] | None) -> tuple[list[int], list[int]]:
    """The places of the named parameters and moments, or all of a kind if none is named."""
    free, moments = description.layout.free_names, description.moment_names
    columns, rows = list[int](), list[int]()
    for name in [names] if isinstance(names, str) else () if names is None else names:
        if found := covered_by(name, free):
            columns += found
        elif found := covered_by(name, moments):
            rows += found
        else:
            raise UnknownNameError(
                f"names has {name!r}, which is neither a free parameter nor a moment. "
                f"{suggestion(name, (*free, *moments))}"
            )
    return columns or list(range(len(free))), rows or list(range(len(moments)))


def plot(
    description: Description,
    outcome: Outcome,
    moments_at: Callable[[np.ndarray], np.ndarray],
    bounds: np.ndarray,
    names: Sequence[str] | None,
    ranges: Ranges | None,
    ax: "plots.SomeAxes | None",
) -> np.ndarray:
    """`moments_at` gives g for each row of values of all parameters."""
    layout, given = description.layout, given_ranges(description.layout, ranges, bounds)
    columns, rows = _chosen(description, names)
    labels, spread = (
        [description.moment_names[x] for x in rows],
        _spread(description, outcome)[rows],
    )
    data = np.zeros(len(rows)) if outcome.target is None else outcome.target[rows]
    points = np.tile(np.asarray(outcome.values), (len(columns), _POINTS, 1))
    for line, at in zip(points, columns, strict=True):
        value, reach = float(line[0, layout.free[at]]), _REACH * float(np.sqrt(outcome.cov[at, at]))
        reach = reach if 0 < reach < np.inf else (abs(value) or 1) / 2
        low, high = given.get(at, np.clip([value - reach, value + reach], *bounds[:, at]))
        line[:, layout.free[at]] = np.linspace(low, high, _POINTS)
    found = moments_at(points.reshape(-1, points.shape[-1])).reshape(len(columns), _POINTS, -1)
    gaps = sign_of(outcome) * found[..., rows]
    curves = [
        plots.Curves(layout.free_names[at], line[:, x], float(outcome.values[x]), some)
        for line, at, some in zip(points, columns, gaps, strict=True)
        for x in [layout.free[at]]
    ]
    margin, is_statistic = critical_value(_LEVEL), outcome.target is not None
    is_small = len(rows) <= _MOST_ROWS and len(columns) <= _MOST_COLUMNS
    if is_small or np.isnan(spread).all():
        return plots.moment_grid(curves, labels, data, margin * spread, is_statistic, ax)
    return plots.moment_fans(curves, labels, spread, margin, is_statistic, ax)
