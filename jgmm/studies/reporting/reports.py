"""The tables of a study."""

from typing import Any

import numpy as np

from jgmm.errors import quoted
from jgmm.inference.hypothesis import tail
from jgmm.models.matching.smm import DRAWS
from jgmm.results.cautions import IN_A_STUDY
from jgmm.results.diagnosis import CAUSES
from jgmm.results.tables.numbers import decimals, number, percent
from jgmm.results.tables.rendering import Grid
from jgmm.results.tables.summaries import settings_facts
from jgmm.status import Status, is_converged
from jgmm.studies.records import RETRIED, WARNED, Records, RowSchema
from jgmm.studies.reporting import measures
from jgmm.studies.reporting.measures import Measure

SIZES = (0.10, 0.05, 0.01)
HEADINGS = {
    "mean": "mean",
    "bias": "bias",
    "median_bias": "median bias",
    "std_dev": "std. dev.",
    "rmse": "RMSE",
    "mean_std_error": "mean s.e.",
    "coverage": "coverage",
}
_WITHOUT_TRUTH = ("mean", "std_dev", "mean_std_error")
_COMMON = 0.1  # of the replications, from which a caution concerns the design; a judgement
_LEAST_COVERAGE = 0.9  # of 95% intervals in an SMM study, without a warning; a judgement
_ROUNDING = 1e-12  # of a figure; a Monte Carlo error below this is shown as zero


def facts(schema: RowSchema, records: Records) -> list[tuple[str, str]]:
    count, converged = len(records.status), int(is_converged(records.status).sum())
    return [
        ("Replications", f"{count:,}, of which {converged:,} converged"),
        *settings_facts(schema.description),
    ]


def parameter_columns(
    schema: RowSchema, records: Records, truth: np.ndarray, level: float
) -> dict[str, list[float]]:
    free = list(schema.description.layout.free)
    found = [
        measures.of_parameter(records.values[:, i], records.errors[:, i], truth[i], level)
        for i in free
    ]
    columns = {"truth": truth[free].tolist()}
    for name in HEADINGS:
        columns[name] = [each[name].value for each in found]
        columns[f"{name}_mc_error"] = [each[name].error for each in found]
    return columns


def parameter_grid(labels: list[str], columns: dict[str, Any]) -> Grid:
    has_truth = np.isfinite(columns["truth"]).any()
    shown = [name for name in HEADINGS if name != "mean"] if has_truth else _WITHOUT_TRUTH
    rows: list[Any] = []
    for index, label in enumerate(labels):
        found = {x: Measure(columns[x][index], columns[f"{x}_mc_error"][index]) for x in shown}
        cells = [_cells(name == "coverage", each) for name, each in found.items()]
        truth = [(number(columns["truth"][index]), "")] if has_truth else []
        rows += zip((label, ""), *truth, *cells, strict=True)
    return Grid(["", *["truth"] * int(has_truth), *(HEADINGS[name] for name in shown)], rows)


def _cells(is_share: bool, measure: Measure) -> tuple[str, str]:
    if not np.isfinite(measure.value):
        return number(measure.value), ""
    if is_share:
        return decimals(measure.value, 3), f"({decimals(measure.error, 3)})"
    error = 0 if measure.error < _ROUNDING * abs(measure.value) else measure.error
    return number(measure.value, error, digits=3), f"({number(error, digits=2)})"


def j_p_values(records: Records) -> np.ndarray:
    found = np.full_like(records.j_statistic, np.nan)
    for df in np.unique(records.j_df):  # data sets can differ in their instruments
        mine = records.j_df == df
        found[mine] = tail(records.j_statistic[mine], int(df))
    return found


def p_values(schema: RowSchema, records: Records) -> dict[str, np.ndarray]:
    """Give the p-values of J, if it applies, and of each collected test."""
    found = {"J": j_p_values(records)} if schema.description.j_df else {}
    for place, _, df in schema.tests:
        found[place] = tail(records.collected[:, schema.collected_names.index(place)], df)
    return found


def statistics(schema: RowSchema, records: Records, test: str) -> np.ndarray:
    """Give each replication's statistic for a test, on a scale where large values reject."""
    if test not in schema.collected_names:
        return records.j_statistic
    return abs(records.collected[:, schema.collected_names.index(test)])


def rejection_grids(tests: dict[str, np.ndarray]) -> list[Grid]:
    rows: list[Any] = []
    for name, found in tests.items():
        cells = [_cells(True, measures.rejections(found, size)) for size in SIZES]
        rows += zip((name, ""), *cells, (f"{np.isfinite(found).sum():,}", ""), strict=True)
    header = ["Rejection rate", *(f"at {percent(size)}" for size in SIZES), "replications"]
    return [Grid(header, rows)] if rows else []


def collected_numbers(schema: RowSchema, records: Records) -> dict[str, np.ndarray]:
    tests = {place for place, _, _ in schema.tests}
    columns = zip(schema.collected_names, records.collected.T, strict=True)
    return {name: each for name, each in columns if name not in tests}


def collected_grids(numbers: dict[str, np.ndarray], converged: dict[str, np.ndarray]) -> list[Grid]:
    rows: list[Any] = []
    for name, values in numbers.items():
        kept = measures.known(values[converged[name]])
        cells = [
            _cells(False, measure(kept))
            for measure in (measures.mean, measures.median, measures.deviation)
        ]
        rows += zip((name, ""), *cells, (f"{len(kept):,}", ""), strict=True)
    return (
        [Grid(["Collected", "mean", "median", "std. dev.", "replications"], rows)] if rows else []
    )


def causes(records: Records) -> list[tuple[Status, int, int]]:
    """Each status but plain convergence, with its count and its first replication."""
    found, first, counts = np.unique(records.status, return_index=True, return_counts=True)
    return [
        (Status(each), int(count), int(at))
        for each, count, at in zip(found, counts, first, strict=True)
        if each
    ]


def failure_grids(records: Records) -> list[Grid]:
    rows = [
        [CAUSES[status], f"{count:,}", str(first), "yes" if is_converged(status) else "no"]
        for status, count, first in causes(records)
    ]
    return [Grid(["Status", "replications", "first", "converged"], rows)] if rows else []


def coverage_notes(schema: RowSchema, records: Records) -> list[str]:
    converged = is_converged(records.status)
    counts = (~np.isnan(records.errors[:, list(schema.description.layout.free)])).sum(axis=0)
    note = f"Figures cover the {converged.sum():,} converged replications of {len(converged):,}."
    names = schema.description.layout.free_names
    pairs = zip(names, counts, strict=True)
    if fewer := [f"{count:,} for {name}" for name, count in pairs if count < converged.sum()]:
        note += (
            " Figures that need a standard error cover fewer replications: "
            f"{quoted(fewer, marks=False)}."
        )
    if retried := np.count_nonzero(records.remarks & RETRIED):
        note += (
            f" In {retried:,} of the replications, the fit took a second try, with another "
            "first-step weighting matrix or solver."
        )
    return [note, *schema.skipped_tests]


def own_warnings(records: Records) -> str | None:
    if not len(warned := np.flatnonzero(records.remarks & WARNED)):
        return None
    return (
        f"{len(warned):,} converged replication(s) came with a warning of their own, first in "
        f"replication {warned[0]}. Fit that replication's data to see the warning."
    )


def caution_warnings(records: Records, is_one_design: bool) -> list[str]:
    """Random replications of a sound design meet a caution now and then, and its figures tell."""
    converged, found = is_converged(records.status), []
    for mark, words in IN_A_STUDY.items():
        marked = np.flatnonzero(converged & (records.remarks & mark > 0))
        if len(marked) > is_one_design * _COMMON * converged.sum():
            found.append(
                f"In {len(marked):,} of {converged.sum():,} converged replications, first in "
                f"replication {marked[0]}, {words}."
            )
    return found


def coverage_warning(schema: RowSchema, records: Records, truth: np.ndarray) -> str | None:
    """A study that knows the truth sees too few draws in its coverage, at no cost in any fit."""
    if DRAWS not in dict(schema.description.details):
        return None
    found = parameter_columns(schema, records, truth, 0.95)
    errors = np.fmax(found["coverage_mc_error"], 1 / len(records.status))
    if not (is_low := found["coverage"] + 2 * errors < _LEAST_COVERAGE).any():
        return None
    names = np.array(schema.description.layout.free_names)[is_low]
    return (
        f"The 95% intervals for {quoted(names)} cover the truth in as few as "
        f"{np.nanmin(found['coverage']):.0%} of the replications. If the draws are too few, their "
        "noise biases the estimates or makes the model look better identified than it is. refit(0) "
        "measures that noise, and warns if more draws are needed."
    )


def sameness_warning(records: Records) -> str | None:
    values = records.values[is_converged(records.status)]
    if len(values) < 2 or np.ptp(values, axis=0).any():
        return None
    return "Every replication gave the same estimate. Check that dgp draws from its key."


def failure_warning(records: Records) -> str | None:
    failed = [(status, count) for status, count, _ in causes(records) if not is_converged(status)]
    if not failed:
        return None
    by_cause = "; ".join(f"{CAUSES[status]}: {count:,}" for status, count in failed)
    return (
        f"{sum(count for _, count in failed):,} of {len(records.status):,} replications failed "
        f"({by_cause}). Their estimates are NaN, and the figures leave them out, which can bias "
        "them."
    )
