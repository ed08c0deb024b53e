"""Drawing with matplotlib. Each function takes numbers and axes, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jgmm.errors import InputError, NotApplicableError, import_extra
from jgmm.results.tables.labels import written
from jgmm.results.tables.numbers import percent

if TYPE_CHECKING:  # matplotlib is optional
    from matplotlib.axes import Axes

    SomeAxes = Axes | Sequence[Axes] | np.ndarray  # one for each panel

MAIN, ACCENT, QUIET = "#1f5fa8", "#c0392b", "#707070"
DASHED: dict[str, Any] = {"linestyle": "--", "linewidth": 1}  # of a line that only guides the eye
_MODEL: dict[str, Any] = {"color": ACCENT, "label": "model", "zorder": 3}  # its marks
_MOST_LABELS = 6  # in a legend that still fits its panel


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as maths, unless it is `Math`."""
    return written(text, lambda part: part.replace("$", r"\$"), lambda part: f"${part}$")


def panels(
    count: int, axes: "SomeAxes | None", size: tuple[float, float] = (4.0, 3.0)
) -> np.ndarray:
    if axes is not None:
        given = np.ravel(np.array(axes, dtype=object))
        if len(given) < count:
            raise InputError(f"This plot has {count} panels and {len(given)} axes. Pass {count}.")
        return given[:count]
    pyplot = import_extra("matplotlib.pyplot", "plots")
    columns = count if count < 4 else int(np.ceil(count**0.5))
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])


def one_panel(ax: "Axes | None", size: tuple[float, float] = (5.6, 3.8)) -> "Axes":
    return panels(1, ax, size)[0]


def legend(ax: "Axes", lines: Sequence[Any]) -> None:
    """Draw a legend that lists all `lines`, though matplotlib hides a name that begins with "_"."""
    shown = [each for each in ax.get_legend_handles_labels()[0] if each not in lines] + list(lines)
    made = ax.legend(shown, [" "] * len(shown), frameon=False)
    for text, each in zip(made.get_texts(), shown, strict=True):
        text.set_text(each.get_label())


def criterion_along(
    name: str, points: np.ndarray, values: np.ndarray, estimate: float, ax: "Axes"
) -> None:
    ax.plot(points, values, color=MAIN)
    ax.axvline(estimate, color=ACCENT, **DASHED)
    ax.set(xlabel=literal(name), ylabel="criterion")
    ax.locator_params(axis="x", nbins=5)


def criterion_over(
    grid: Mapping[str, np.ndarray], values: np.ndarray, estimate: np.ndarray, ax: "Axes | None"
) -> "Axes":
    ax = one_panel(ax)
    colors = import_extra("matplotlib.colors", "plots")
    rise = np.ma.masked_invalid(values.T - np.nanmin(values))
    levels = np.concatenate(
        [[0], np.unique([float(f"{x:.1g}") for x in rise.max() * 2.0 ** np.arange(-9, 1)])]
    )
    norm = colors.BoundaryNorm(levels, 256, extend="max")
    filled = ax.contourf(*grid.values(), rise, levels, cmap="Blues_r", norm=norm, extend="max")
    ax.figure.colorbar(filled, ax=ax, label="criterion above its lowest", ticks=levels, format="%g")
    ax.plot(*estimate, "+", color=ACCENT, markersize=12, markeredgewidth=2)
    ax.set(**dict(zip(("xlabel", "ylabel"), map(literal, grid), strict=True)))
    ax.locator_params(nbins=5)
    return ax


def history(
    steps: np.ndarray,
    counts: np.ndarray,
    paths: np.ndarray,
    names: Sequence[str],
    axes: "SomeAxes | None",
) -> np.ndarray:
    """The first path is the criterion's. Each weighting step has a colour of its own."""
    axes = panels(len(names), axes)
    for path, name, ax in zip(paths, names, axes, strict=True):
        for step in np.unique(steps):
            mine = steps == step
            ax.plot(counts[mine], path[mine], ".-", label=f"step {step:.0f}")
        ax.set(xlabel="evaluations", ylabel=literal(name))
    if len(steps) and paths[0].min() > 0:
        axes[0].set_yscale("log")
    if 1 < steps.max(initial=0) <= _MOST_LABELS:
        axes[0].legend(frameon=False)
    return axes


def moment_fit(
    names: Sequence[str],
    gaps: np.ndarray,
    target: np.ndarray | None,
    margins: np.ndarray,
    level: float,
    scale: str,
    ax: "Axes | None",
) -> "Axes":
    ax = one_panel(ax, (6.0, 1.6 + 0.35 * len(names)))
    places = np.arange(len(names))
    center, label = (gaps, "mean of the moment") if target is None else (target, "data")
    label = f"{label}, {percent(level)} band"
    ax.errorbar(center, places, xerr=margins, fmt="o", color=MAIN, capsize=3, label=label)
    ax.plot(center - gaps, places, "x", markersize=8, markeredgewidth=2, **_MODEL)
    ax.set_yticks(places, map(literal, names))
    ax.set(xlabel=scale, ylabel="moment", ylim=(len(names) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def profile(
    title: str,
    points: np.ndarray,
    data: np.ndarray,
    model: np.ndarray,
    margins: np.ndarray,
    level: float,
    ax: "Axes",
    is_left_out: np.ndarray,
) -> None:
    """One group of statistics. Points that are text are only labels, and no line joins them.

    A ring marks each statistic that `is_left_out` of the targets, unless the title says it of all.
    """
    is_text = points.dtype.kind not in "iufM"
    places = np.arange(len(points)) if is_text else points
    order, label = np.argsort(places, kind="stable"), f"data, {percent(level)} band"
    ax.errorbar(
        places, data, yerr=margins, fmt="o", color=MAIN, markersize=3, capsize=2, label=label
    )
    ax.plot(places[order], model[order], "x" if is_text else "x-", markersize=4, **_MODEL)
    if is_left_out.any() and not is_left_out.all():
        ax.scatter(
            places[is_left_out], data[is_left_out], 60, "none", edgecolors=QUIET, label="untargeted"
        )
    if is_text:
        every = -(-len(points) // (2 * _MOST_LABELS))
        labels = [literal(str(x)) for x in points[::every]]
        ax.set_xticks(places[::every], labels, rotation=60, fontsize=7, ha="right")
    elif len(points) <= _MOST_LABELS:
        ax.set_xticks(places)
    ax.set_title(literal(title), fontsize=10)


def sensitivity(
    matrix: np.ndarray, names: Sequence[str], moments: Sequence[str], ax: "Axes | None"
) -> "Axes":
    if not np.isfinite(matrix).any():
        raise NotApplicableError(
            "This fit has no standard errors, so nothing to draw. See its warnings."
        )
    ax = one_panel(ax, (3.4 + 0.6 * len(names), 2.2 + 0.35 * len(moments)))
    limit = np.nanmax(np.abs(matrix))
    image = ax.imshow(matrix.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="s.e. of estimate per s.e. of moment")
    ax.set_xticks(range(len(names)), map(literal, names), rotation=0 if len(names) < 5 else 90)
    ax.set_yticks(range(len(moments)), map(literal, moments))
    ax.set(xlabel="parameter", ylabel="moment")
    for (x, y), value in np.ndenumerate(matrix):
        color = "white" if abs(value) > 0.6 * limit else "black"
        ax.text(x, y, f"{value:.2f}", ha="center", va="center", color=color, fontsize=9)
    return ax


def confidence_set(
    grid: Mapping[str, np.ndarray], p_values: np.ndarray, level: float, test: str, ax: "Axes | None"
) -> "Axes":
    if len(grid) > 2:
        raise NotApplicableError("A set can be drawn for one or two parameters. Use its intervals.")
    ax, accepted = one_panel(ax), ~(p_values < 1 - level)
    ax.set_title(f"{percent(level)} confidence set from the {test} test")
    if len(grid) == 2:
        shades = accepted.T.astype(float)
        ax.pcolormesh(*grid.values(), shades, cmap="Blues", vmin=0, vmax=1.6, shading="nearest")
        ax.set(**dict(zip(("xlabel", "ylabel"), map(literal, grid), strict=True)))
        return ax
    ((name, points),) = grid.items()
    ax.plot(points, p_values, color=MAIN)
    ax.axhline(1 - level, color=ACCENT, **DASHED)
    ax.fill_between(points, 0, 1, where=accepted, color=MAIN, alpha=0.15, linewidth=0)
    ax.set(xlabel=literal(name), ylabel="p-value", ylim=(0, 1), xlim=(points[0], points[-1]))
    return ax
