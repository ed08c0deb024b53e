"""The tables of a fit."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.inference.description import Description
from jgmm.inference.hypothesis import HypothesisTest, chi_squared_tail, critical_value
from jgmm.release import VERSION
from jgmm.results.diagnosis import CAUSES
from jgmm.results.tables.numbers import decimals, number, percent
from jgmm.results.tables.rendering import Grid
from jgmm.results.tables.table import Frame
from jgmm.status import Status

# All are judgements. Minima are alike within a share of their size, or of a standard error.
_ALIKE_SHARE, _ALIKE_ERRORS, _MOST_MINIMA = 1e-4, 0.5, 6


def estimates_grid(
    names: Sequence[str],
    values: np.ndarray,
    errors: np.ndarray,
    level: float,
    fixed: Collection[str] = (),
) -> tuple[Grid, Frame]:
    margin = critical_value(level) * errors
    ratios = values / np.where(errors > 0, errors, np.nan)
    columns = {
        "estimate": values,
        "std_error": errors,
        "z": ratios,
        "p_value": chi_squared_tail(ratios**2, 1),
        "lower": values - margin,
        "upper": values + margin,
    }
    rows = []
    for name, value, error, z, p, *ends in zip(names, *columns.values(), strict=True):
        rest = [
            number(error),
            decimals(z, 2),
            decimals(p, 4),
            *(number(end, error) for end in ends),
        ]
        rows.append(
            [name, number(value, error), *(["fixed", *[""] * 4] if name in fixed else rest)]
        )
    header = [
        "",
        "estimate",
        "std. error",
        "z",
        "p",
        f"{percent(level)} lower",
        f"{percent(level)} upper",
    ]
    return Grid(header, rows), Frame({"parameter": names}, columns)


def release_facts(description: Description) -> list[tuple[str, str]]:
    """Numbers that were loaded from the file of another release say so."""
    return [("Computed by", f"jgmm {description.release}")] * (description.release != VERSION)


def settings_facts(
    description: Description, bandwidths: Any = (np.nan, np.nan)
) -> list[tuple[str, str]]:
    facts = release_facts(description)
    if not description.moment_names:  # the user's own estimator
        return facts
    if description.n_obs is not None:
        dropped = (
            f" ({description.n_dropped:,} with missing values dropped)"
            if description.n_dropped
            else ""
        )
        facts.append(("Observations", f"{description.n_obs:,}{dropped}"))
    free, count = description.free_count, len(description.moment_names)
    facts.append(("Moments", f"{count}, for {free} free parameter{'s' * (free != 1)}"))
    in_weight, last = (f"{each:.4g}" for each in bandwidths)
    width = "" if last == "nan" else f"; bandwidth {last}"
    width += "" if in_weight in (last, "nan") else f" ({in_weight} in the weight)"
    return [*facts, ("Covariance", description.covariance + width), *description.details]


def status_fact(outcome: Outcome) -> tuple[str, str]:
    steps = f" over {outcome.steps} steps" if outcome.steps > 1 else ""
    iterations = f"{outcome.iterations} iteration" + ("" if outcome.iterations == 1 else "s")
    return "Status", f"{CAUSES[Status(int(outcome.status))]}; {iterations}{steps}"


def distinct_minima(outcome: Outcome, free: Sequence[int]) -> np.ndarray:
    """The rows of `outcome.minima` that differ, from the lowest criterion up."""
    if outcome.minima is None:
        return np.zeros((0, len(outcome.values) + 1))
    found = outcome.minima[np.isfinite(outcome.minima[:, -1])]
    near = _ALIKE_SHARE * np.abs(found[:, list(free)]).max(axis=0, initial=0)
    near = np.fmax(near, _ALIKE_ERRORS * np.sqrt(np.diagonal(outcome.cov)))
    kept: list[np.ndarray] = []
    for row in found[np.argsort(found[:, -1], kind="stable")]:
        if not any((np.abs(row - other)[list(free)] <= near).all() for other in kept):
            kept.append(row)
    return np.array(kept).reshape(-1, len(outcome.values) + 1)


def minima_grid(names: Sequence[str], minima: np.ndarray) -> Grid:
    shown = minima[:_MOST_MINIMA].T
    rows = [
        [name, *map(number, row)] for name, row in zip([*names, "criterion"], shown, strict=True)
    ]
    caption = f"The search found {len(minima)} distinct minima. The lowest come first."
    return Grid(["", *(str(i + 1) for i in range(shown.shape[1]))], rows, caption, len(names))


def differences_grid(tests: Mapping[str, HypothesisTest]) -> Grid:
    rows = [
        [name, decimals(test.statistic, 2), str(test.df), decimals(test.p_value, 4)]
        for name, test in tests.items()
    ]
    return Grid(["Difference in Hansen", "chi2", "df", "p"], rows)
