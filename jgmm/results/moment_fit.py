"""How near the model's statistics come to the data's: a table, several side by side, and a plot."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jgmm.core.bread import bread_inside
from jgmm.core.outcome import Outcome
from jgmm.errors import InputError, require_known, warn
from jgmm.execution.driver import hosting
from jgmm.inference.description import ERRORS_OMITTED, Description
from jgmm.inference.hypothesis import critical_value
from jgmm.inputs.data.columns import as_array
from jgmm.inputs.data.indexes import index_of
from jgmm.inputs.structure import label_of
from jgmm.results.figures import plots
from jgmm.results.tables.labels import joined
from jgmm.results.tables.numbers import decimals, number
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Table

_MATCHED = 1e-12  # of a moment's variance; what the estimation leaves below this is rounding
_MOST_IN_ONE_PANEL = 24
_NOTE = (
    "A gap's standard error allows for the estimation. A moment that is matched exactly has none."
)
_ON_BOUND = "These standard errors treat a parameter on a bound as fixed there."


@hosting()
def _gap_errors(description: Description, outcome: Outcome) -> np.ndarray:
    """The standard error of each entry of g, once the parameters inside their bounds have moved."""
    jacobian, spread = outcome.slopes.T, np.diagonal(outcome.errors_cov)
    leftover = np.eye(len(jacobian)) - jacobian @ bread_inside(outcome)
    variances = np.sum(leftover @ outcome.errors_cov * leftover, axis=1)
    variances = variances if outcome.loadings is None else (abs(leftover) @ spread**0.5) ** 2
    is_root = description.is_just_identified and not outcome.on_bound.any()
    is_matched = variances <= _MATCHED * spread
    return np.sqrt(np.where(is_matched | is_root, np.nan, variances) / description.n)


def _columns(description: Description, outcome: Outcome) -> dict[str, np.ndarray]:
    """The targets, and then any other statistics."""
    gaps, errors, target = outcome.moments, _gap_errors(description, outcome), outcome.target
    columns = {} if target is None else {"data": target, "model": target - gaps}
    columns |= {"gap": gaps, "std_error": errors}
    if outcome.untargeted is not None:
        data, model, errors = outcome.untargeted
        others = data, model, data - model, errors
        columns = {
            x: np.r_[y, other] for (x, y), other in zip(columns.items(), others, strict=True)
        }
    return {**columns, "t": columns["gap"] / columns["std_error"]}


def table(description: Description, outcome: Outcome, warnings: Sequence[str]) -> Table:
    columns = _columns(description, outcome)
    names = description.moment_names + description.untargeted
    rows = [
        [name, *map(number, row[:-1]), decimals(row[-1], 2)]
        for name, *row in zip(names, *columns.values(), strict=True)
    ]
    header, count = [name.replace("_", ". ") for name in columns], len(description.moment_names)
    grids = [Grid(["", *header], rows[:count])]
    if description.untargeted:
        grids.append(Grid(["Untargeted", *header], rows[count:]))
        columns["targeted"] = np.arange(len(names)) < count
    notes = [_NOTE, *[_ON_BOUND] * bool(outcome.on_bound.any())]
    notes = [ERRORS_OMITTED] if description.omits_errors else notes
    content = Content(f"Fit of {description.title}", grids, warnings, notes=notes)
    return Table(content, Frame({"moment": names}, columns))


def side_by_side(
    fits: Mapping[str, tuple[Description, Outcome]],
    names: Sequence[str],
    labels: Sequence[str],
    digits: int | None,
    warnings: Sequence[str],
    differences: Sequence[str],
) -> Table:
    """One column of data serves the fits that have the same."""
    columns, cells, header, shown = dict[str, Any](), list[list[str]](), [""], None

    def text(value: float) -> str:
        return (
            "" if np.isnan(value) else number(value) if digits is None else decimals(value, digits)
        )

    for heading, (description, outcome) in fits.items():
        own = description.moment_names + description.untargeted
        places = [own.index(name) if name in own else -1 for name in names]
        found = {x: np.append(y, np.nan)[places] for x, y in _columns(description, outcome).items()}
        if (data := found.get("data")) is not None and (
            shown is None
            or (abs(data - columns[shown]) > 1e-9 * abs(data)).any()
            or (np.isnan(columns[shown]) > np.isnan(data)).any()
        ):
            columns[shown := "data" if shown is None else joined("data of ", heading)] = data
            cells.append(list(map(text, data)))
            header.append(shown)
        columns[heading], columns[f"{heading} t"] = found.get("model", found["gap"]), found["t"]
        marks = ["*" * (name in description.untargeted) for name in names]
        cells.append([text(x) + mark for x, mark in zip(columns[heading], marks, strict=True)])
        cells.append(["" if np.isnan(each) else decimals(each, 2) for each in found["t"]])
        header += [heading, "t"]
    notes = [f"t is the gap over its standard error. {_NOTE}"]
    notes += [_ON_BOUND] * any(each.on_bound.any() for _, each in fits.values())
    notes += ["* Untargeted."] * any(each.untargeted for each, _ in fits.values())
    grid = Grid(header, list(zip(labels, *cells, strict=True)))
    return Table(
        Content("Fit", [grid], warnings, notes=[*notes, *differences]),
        Frame({"moment": labels}, columns),
    )


def _groups(names: Sequence[str]) -> dict[str, dict[int, str]]:
    """The places of each array's entries, with the labels in their brackets."""
    groups: dict[str, dict[int, str]] = collections.defaultdict(dict)
    for place, name in enumerate(names):
        stem, bracket, rest = name.rpartition("[")
        is_entry = bracket and rest.endswith("]")
        groups[stem if is_entry else ""][place] = rest[:-1] if is_entry else name
    return groups


def _as_defined(entries: dict[int, str], count: int) -> dict[int, str] | None:
    """A group in the model's order, although its targets, of `count` in all, are listed first.

    None if the labels do not show that order.
    """
    parts = [[x for x in entries if (x < count) == is_target] for is_target in (True, False)]
    if not all(parts):
        return entries
    try:
        keys = {place: tuple(map(float, label.split(","))) for place, label in entries.items()}
    except ValueError:
        return None
    for reverse in (False, True):
        if all(part == sorted(part, key=keys.__getitem__, reverse=reverse) for part in parts):
            return {x: entries[x] for x in sorted(entries, key=keys.__getitem__, reverse=reverse)}
    return None


def _positions(group: str, labels: Sequence[str], against: Any, is_in_order: bool) -> Any:
    given = against.get(group) if isinstance(against, Mapping) else against
    if (index := index_of(given)) is not None:
        places = {label_of(key, "_")[2:-1]: place for place, key in enumerate(index)}
        if set(labels) <= set(places):
            return as_array(given)[[places[each] for each in labels]]
    if given is not None and len(given) == len(labels):
        if is_in_order:
            return np.asarray(given)
        warn(
            f"Only some statistics in {group!r} are targets, and jgmm cannot tell which value of "
            "against belongs to each, so the plot shows their labels instead. Pass against as a "
            "pandas Series with those labels."
        )
        given = None
    if given is not None and isinstance(against, Mapping):
        raise InputError(
            f"against gives {len(given)} points for the {len(labels)} statistics in {group!r}."
        )
    try:
        return np.array(labels, float)
    except ValueError:
        return np.array(labels)


def plot(
    description: Description,
    outcome: Outcome,
    level: float,
    standardize: bool,
    against: Any,
    ax: Any,
) -> "plots.Axes":
    columns = _columns(description, outcome)
    names = description.moment_names + description.untargeted
    gaps, target, label, count = columns["gap"], columns.get("data"), "value", len(outcome.moments)
    errors = np.r_[
        np.sqrt(np.diagonal(outcome.errors_cov) / description.n), columns["std_error"][count:]
    ]
    if standardize:
        gaps = gaps / np.where(errors > 0, errors, np.nan)
        errors, label = np.ones(len(errors)), "data less model, in standard errors"
        target = None if target is None else gaps
    groups, margins = _groups(names), critical_value(level) * errors
    is_one = against is None and (
        len(names) <= _MOST_IN_ONE_PANEL or (ax is not None and np.ndim(ax) == 0)
    )
    if is_one or list(groups) == [""]:
        marked = [name + " (untargeted)" * (place >= count) for place, name in enumerate(names)]
        return plots.moment_fit(marked, gaps, target, margins, level, label, ax)
    if isinstance(against, Mapping):
        require_known(against, groups, "against names {}, which is not a group of statistics.")
    elif against is not None and all(len(each) != len(against) for each in groups.values()):
        raise InputError(f"against has {len(against)} points, and no group has as many statistics.")
    axes, data = plots.panels(len(groups), ax, (3.2, 2.4)), gaps if target is None else target
    for (group, entries), panel in zip(groups.items(), axes, strict=True):
        entries = (ordered := _as_defined(entries, count)) or entries
        places, title = np.array(list(entries)), group + " (untargeted)" * (min(entries) >= count)
        labels = list(entries.values())
        points = _positions(group, labels, against if group else None, ordered is not None)
        shown = data[places], (data - gaps)[places], margins[places]
        plots.profile(title, points, *shown, level, panel, places >= count)
    keys = {
        name: key for x in axes for key, name in zip(*x.get_legend_handles_labels(), strict=True)
    }
    axes[0].legend(keys.values(), keys, frameon=False, fontsize=8)
    axes[0].set_ylabel(label)
    return axes[0]
