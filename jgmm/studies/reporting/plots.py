"""The plots of studies. Each function takes numbers and axes, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jgmm.errors import NotApplicableError
from jgmm.inference.hypothesis import critical_value
from jgmm.results.figures.plots import (
    ACCENT,
    DASHED,
    MAIN,
    QUIET,
    legend,
    literal,
    one_panel,
    panels,
)
from jgmm.results.tables.labels import as_label
from jgmm.studies.reporting.measures import finite

if TYPE_CHECKING:
    from jgmm.results.figures.plots import Axes, SomeAxes


def _histogram(ax: "Axes", values: np.ndarray, ends: tuple[float, float], label: str) -> np.ndarray:
    """Values beyond `ends` count in the density, and the label says how many there are."""
    edges = np.linspace(*ends, int(np.clip(len(values) ** 0.5, 10, 60)) + 1)
    heights = np.histogram(values, edges)[0]
    density = heights / len(values) / np.diff(edges)
    ax.stairs(density, edges, fill=True, color=MAIN, alpha=0.45, label="replications")
    hidden = len(values) - heights.sum()
    ax.set(
        xlabel=literal(label) + (f" ({hidden:,} beyond the axis)" if hidden else ""),
        ylabel="density",
    )
    ax.locator_params(axis="x", nbins=5)
    return np.linspace(*ends, 300)


def _require_some(values: np.ndarray) -> None:
    if len(values) < 2:
        raise NotApplicableError("Too few replications converged to draw. See the study's summary.")


def distributions(
    names: Sequence[str],
    values: np.ndarray,
    errors: np.ndarray,
    truth: np.ndarray,
    ax: "SomeAxes | None",
) -> np.ndarray:
    from scipy import stats

    _require_some(finite(values[:, 0]))
    axes = panels(len(names), ax)
    for place, (name, panel) in enumerate(zip(names, axes, strict=True)):
        found, reported = finite(values[:, place]), finite(errors[:, place])
        center = truth[place] if np.isfinite(truth[place]) else found.mean()
        lower, upper = np.quantile(found, [0.25, 0.75])
        reach = 3 * (upper - lower) or 1e-6 * abs(lower) or 1
        points = _histogram(
            panel, found, (min(lower - reach, center), max(upper + reach, center)), name
        )
        if len(reported):
            density = stats.norm.pdf(points, center, np.median(reported))
            panel.plot(points, density, color=ACCENT, label="normal, median s.e.")
        if np.isfinite(truth[place]):
            panel.axvline(center, color=QUIET, **DASHED, label="truth")
        panel.set_ylim(0, 1.3 * panel.get_ylim()[1])
    axes[0].legend(frameon=False, fontsize=8, loc="upper left")
    return axes


def j_distribution(values: np.ndarray, df: int, ax: "Axes | None") -> "Axes":
    from scipy import stats

    _require_some(values)
    ax = one_panel(ax)
    points = _histogram(
        ax, values, (0, max(stats.chi2.ppf(0.999, df), np.quantile(values, 0.98))), "J"
    )[1:]
    top = 1.3 * ax.get_ylim()[1]
    ax.plot(points, stats.chi2.pdf(points, df), color=ACCENT, label=f"chi-squared({df})")
    ax.axvline(stats.chi2.ppf(0.95, df), color=QUIET, **DASHED, label="5% critical value")
    ax.set_ylim(0, min(ax.get_ylim()[1], top) if df == 1 else None)
    ax.legend(frameon=False)
    return ax


def curves(
    found: Mapping[str, Sequence[tuple[Any, float, float]]],
    axis: str,
    title: str,
    aim: float | None,
    ax: "Axes | None",
) -> "Axes":
    """Each point is a place on the axis, a value and its error. Values should lie at `aim`."""
    ax, places = one_panel(ax), list(dict.fromkeys(x for each in found.values() for x, *_ in each))
    is_numeric = all(isinstance(each, int | float) for each in places)
    lines = []
    for label, curve in found.items():
        numbered = [(x if is_numeric else places.index(x), *rest) for x, *rest in curve]
        points, values, errors = np.array(sorted(numbered), float).T
        if np.isnan(values).all():  # the statistic does not apply to this model
            continue
        (line,) = ax.plot(points, values, marker="o", markersize=4, label=literal(label))
        lines.append(line)
        margin = critical_value(0.95) * errors
        ax.fill_between(
            points, values - margin, values + margin, color=line.get_color(), alpha=0.2, linewidth=0
        )
    if not is_numeric:
        ax.set_xticks(range(len(places)), [literal(as_label(each)) for each in places])
    if aim is not None:
        ax.axhline(aim, color=QUIET, **DASHED)
    ax.set(xlabel=literal(axis), ylabel=literal(title))
    if len(found) > 1:
        legend(ax, lines)
    return ax
