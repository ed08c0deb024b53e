"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jgmm.errors import (
    InputError,
    UnknownNameError,
    UsageError,
    check_count,
    quoted,
    require_known,
    suggestion,
    suggests_options,
)
from jgmm.inference import panel
from jgmm.inference.estimates import standard_errors
from jgmm.inference.hypothesis import tail
from jgmm.inputs.names import covered_by
from jgmm.results import moment_fit
from jgmm.results.derived import record_of
from jgmm.results.extras import R_SQUARED, WITHIN_R_SQUARED
from jgmm.results.result import Result
from jgmm.results.tables.labels import as_label, joined
from jgmm.results.tables.numbers import decimals, number
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Table

_USUAL_STARS = (0.1, 0.05, 0.01)
# The labels of the details in a summary that are options of a model.
_OPTIONS = "Weights", "Penalty", "Constraints", "Std. errors", "Draws", "Rows", "Solver"
_MOST_NAMED = 6  # moments in a note


@suggests_options
def compare(
    results: Mapping[str, Result] | Sequence[Result],
    *,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    keep: Sequence[str] | None = None,
    order: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    moments: bool = False,
) -> Table:
    """Several fits side by side, given as a list or as a dict by column heading.

    `digits` is the number of decimals; the default is four significant digits. `stars` is True for
    p below 0.1, 0.05 and 0.01, or your own levels. `keep` lists the parameters to show, in that
    order, `order` those to put first, and `rename` gives them labels. With `moments`, the rows
    are those of the fit tables. Notes say in which options and moments the models differ.
    Example: `print(jgmm.compare({"2SLS": first, "GMM": second}, digits=3, stars=True).to_latex())`.
    """
    fits, levels = _by_heading(results), _levels(stars)
    if digits is not None:
        check_count("digits", digits, least=0)
    rows = (
        (*x.moment_names, *record_of(x).description.untargeted) if moments else x.names
        for x in fits.values()
    )
    known = list(dict.fromkeys(name for some in rows for name in some))
    names = known if keep is None else named_among(keep, known, "keep")
    first = [name for name in named_among(order or (), known, "order") if name in names]
    names, labels = list(dict.fromkeys([*first, *names])), _labels(rename, known)
    shown = [labels.get(name, name) for name in names]
    warnings = [
        joined(label, f": {each}") for label, result in fits.items() for each in result.warnings
    ]
    if moments:
        parts = {heading: record_of(each)[:2] for heading, each in fits.items()}
        return moment_fit.side_by_side(parts, names, shown, digits, warnings, _differences(fits))
    columns: dict[str, Any] = {}
    cells, below = [], [_figures(result) for result in fits.values()]
    figures = [name for name in below[0] if any(each[name] for each in below)]
    for (heading, result), own in zip(fits.items(), below, strict=True):
        places = [result.names.index(name) if name in result.names else -1 for name in names]
        flat = record_of(result).outcome.values, standard_errors(result.cov)
        values, errors = (np.append(x, np.nan)[places] for x in flat)
        columns[heading], columns[f"{heading} std_error"] = values, errors
        pairs = [
            _cells(value, error, name in result.free_names, digits, levels)
            if name in result.names
            else ("", "")
            for name, value, error in zip(names, values, errors, strict=True)
        ]
        cells.append([*(cell for pair in pairs for cell in pair), *map(own.get, figures)])
    stubs = [*(each for label in shown for each in (label, "")), *figures]
    grid = Grid(["", *fits], list(zip(stubs, *cells, strict=True)), rule_before=2 * len(names))
    key = ", ".join(f"{'*' * (at + 1)} p < {level:g}" for at, level in enumerate(levels))
    notes = ["Standard errors are in parentheses.", *[f"{key}."] * bool(levels)]
    notes += _differences(fits)
    return Table(
        Content("Estimates", [grid], warnings, notes=notes), Frame({"parameter": shown}, columns)
    )


def _differences(fits: Mapping[str, Result]) -> list[str]:
    """A note for each option in which the models differ, and one on their moments."""
    described = {heading: record_of(each).description for heading, each in fits.items()}
    details = {x: {"Covariance": y.covariance, **dict(y.details)} for x, y in described.items()}
    texts = {
        label: {
            heading: own.get(label, "the default" if label == "Solver" else "none")
            for heading, own in details.items()
            if label in own
            or label not in ("Weights", "Draws")  # which some models have no use for
        }
        for label in ("Covariance", *_OPTIONS)
    }
    names = {heading: each.moment_names for heading, each in described.items()}
    shared = set.intersection(*map(set, names.values()))
    texts[f"Moments besides the {len(shared)} in common" if shared else "Moments"] = {
        heading: quoted([x for x in own if x not in shared], _MOST_NAMED, marks=False) or "none"
        for heading, own in names.items()
    }
    return [_in_words(label, own) for label, own in texts.items() if len(set(own.values())) > 1]


def _in_words(label: str, texts: Mapping[str, str]) -> str:
    """The fits that have the same text are named together."""
    parts = [f"{label}."]
    for text in dict.fromkeys(texts.values()):
        headings = [heading for heading, own in texts.items() if own == text]
        parts += [piece for at, x in enumerate(headings) for piece in (", " if at else " ", x)]
        parts.append(f": {text}.")
    return joined(*parts)


def _by_heading(results: object) -> dict[str, Result]:
    if isinstance(results, Sequence):
        results = {f"({index + 1})": result for index, result in enumerate(results)}
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(each, Result) for each in results.values())
    ):
        raise UsageError("compare takes a list or a dict of results from model.fit.")
    return {as_label(label): result for label, result in results.items()}


def _levels(stars: bool | Sequence[float]) -> Sequence[float]:
    if isinstance(stars, bool | np.bool_):
        return _USUAL_STARS if stars else ()
    if np.ndim(stars) != 1 or not all(isinstance(x, Real) and 0 < float(x) < 1 for x in stars):
        raise InputError(
            f"stars must be True, False or levels such as (0.05, 0.01), not {stars!r}."
        )
    return sorted(set(stars), reverse=True)


def named_among(given: str | Sequence[str], known: list[str], option: str) -> list[str]:
    """The name of an array or a group stands for all of its entries."""
    found: list[str] = []
    for name in [given] if isinstance(given, str) else given:
        if not (places := covered_by(str(name), known)):
            raise UnknownNameError(
                f"{option} names {name!r}, which no result has. {suggestion(name, known)}"
            )
        found += [known[place] for place in places]
    return found


def _labels(rename: Mapping[Any, str] | None, known: list[str]) -> dict[str, str]:
    if not isinstance(rename, Mapping | None):
        raise UsageError('rename must be a dict such as {"educ": "Years of schooling"}.')
    require_known(rename or (), known, "rename names {}, which no result has.")
    return {name: as_label(label) for name, label in (rename or {}).items()}


def _cells(
    value: float, error: float, is_free: bool, digits: int | None, levels: Sequence[float]
) -> tuple[str, str]:
    above = number(value, error) if digits is None else decimals(value, digits)
    if not is_free:
        return above, "(fixed)"
    p_value = tail(value / error, None) if error > 0 else np.nan
    below = number(error) if digits is None else decimals(error, digits)
    return above + "*" * sum(int(p_value < level) for level in levels), f"({below})"


def _figures(result: Result) -> dict[str, str]:
    """The rows under the estimates. One that is empty for every fit is left out."""
    description = record_of(result).description
    test = result.j_test()
    statistics = result._statistics
    details = dict(description.details)
    found = {
        "Estimator": description.title,
        "Dependent": details.get("Dependent", ""),
        "Observations": "" if result.n_obs is None else f"{result.n_obs:,}",
        "Clusters": details.get("Clusters", ""),
        "Units": f"{description.n:,}" * description.is_panel,
        "Absorbed": details.get("Absorbed", "").partition(";")[0],
        **{
            x: decimals(statistics[x], 4) if x in statistics else ""
            for x in (R_SQUARED, WITHIN_R_SQUARED)
        },
        "Moments": str(len(result.moment_names)),
        "J": decimals(test.statistic, 3) * bool(test.df),
        "J df": str(test.df) * bool(test.df),
        "J p-value": decimals(test.p_value, 4) * bool(test.df),
    }
    for order in panel.USUAL_ORDERS:
        shown = decimals(result.ar_test(order).p_value, 4) if description.is_panel else ""
        found[f"AR({order}) p-value"] = shown
    return found
