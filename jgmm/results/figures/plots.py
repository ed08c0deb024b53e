"""Drawing with matplotlib. Each function takes numbers and axes, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jgmm.errors import InputError, NotApplicableError, import_extra
from jgmm.results.tables.labels import written
from jgmm.results.tables.numbers import percent

if TYPE_CHECKING:  # matplotlib is optional
    from matplotlib.axes import Axes

    SomeAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray  # one for each panel

MAIN, ACCENT, QUIET = "#1f5fa8", "#c0392b", "#707070"
DASHED: dict[str, Any] = {"linestyle": "--", "linewidth": 1}  # of a line that only guides the eye
_MODEL: dict[str, Any] = {"color": ACCENT, "label": "model", "zorder": 3}  # its marks
_MOST_LABELS = 6  # in a legend that still fits its panel
_MOST_NAMED_CURVES = 3  # among many moments in one panel
_MOST_CELLS = 200  # of a heat map, up to which each shows its number


class Curves(NamedTuple):
    """One or more functions along a parameter."""

    name: str
    points: np.ndarray
    center: float  # the estimate or the truth
    values: np.ndarray  # with the points on the first axis


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as maths, unless it is `Math`."""
    return written(text, lambda part: part.replace("$", r"\$"), lambda part: f"${part}$")


def panels(
    count: int, axes: "SomeAxes | None", size: tuple[float, float] = (4.0, 3.0)
) -> np.ndarray:
    if axes is not None:
        given = np.ravel(np.array(axes, dtype=object))
        if len(given) < count:
            raise InputError(
                f"This plot has {count} panels, but ax holds only {len(given)} axes. Pass {count} "
                "axes."
            )
        return given[:count]
    pyplot = import_extra("matplotlib.pyplot", "plots")
    columns = count if count < 4 else int(np.ceil(count**0.5))
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])


def one_panel(ax: "Axes | None", size: tuple[float, float] = (5.6, 3.8)) -> "Axes":
    return panels(1, ax, size)[0]


def legend(ax: "Axes", lines: Sequence[Any], **options: Any) -> None:
    """Draw a legend that lists all `lines`, though matplotlib hides a name that begins with "_"."""
    shown = [each for each in ax.get_legend_handles_labels()[0] if each not in lines] + list(lines)
    made = ax.legend(shown, [" "] * len(shown), frameon=False, **options)
    for text, each in zip(made.get_texts(), shown, strict=True):
        text.set_text(each.get_label())


def _along(curves: Curves, ax: "Axes") -> None:
    ax.axvline(curves.center, color=ACCENT, **DASHED)
    ax.set_xlim(curves.points[0], curves.points[-1])
    ax.locator_params(axis="x", nbins=4)


def _small_if_many(count: int) -> tuple[float, float]:
    return (4.0, 3.0) if count <= _MOST_LABELS else (2.9, 2.2)


def criterion_along(
    curves: Sequence[Curves],
    levels: Mapping[float, float],
    is_cut: Sequence[bool],
    is_profile: bool,
    axes: "SomeAxes | None",
) -> np.ndarray:
    """`levels` are critical values by confidence. A panel that `is_cut` ends not far above them."""
    axes = panels(len(curves), axes, _small_if_many(len(curves)))
    for each, cuts, ax in zip(curves, is_cut, axes, strict=True):
        ax.plot(each.points, each.values, color=MAIN)
        _along(each, ax)
        ax.set(
            xlabel=literal(each.name), ylabel="profiled criterion" if is_profile else "criterion"
        )
        for level, height in levels.items():
            ax.axhline(height, color=QUIET, linestyle=":", linewidth=1)
            place = {"transform": ax.get_yaxis_transform(), "ha": "left", "va": "center"}
            ax.text(1.01, height, percent(level), color=QUIET, fontsize=8, **place)
        if levels and cuts and np.isfinite(each.values).any():
            lowest = np.nanmin(each.values)
            span = max(levels.values()) - lowest
            ax.set_ylim(lowest - span / 10, lowest + 2.5 * span)
    return axes


def criterion_over(
    names: Sequence[str],
    grid: tuple[np.ndarray, np.ndarray],
    rises: np.ndarray,
    levels: np.ndarray,
    chances: Sequence[float],
    estimate: np.ndarray,
    ax: "Axes | None",
) -> "Axes":
    """`chances` are the confidence of each of the `levels`, if those are critical values."""
    ax, colors = one_panel(ax), import_extra("matplotlib.colors", "plots")
    rises, labels = np.ma.masked_invalid(rises), [f"{each:.3g}" for each in levels]
    for place, chance in enumerate(chances):
        labels[place] += f" ({percent(chance)})"
    # Wider bands follow, so that a plot over wide ranges shows the far slopes too.
    further = [x for x in levels[-1] * 10.0 ** np.arange(1, 4) if 3 * x < rises.max()]
    edges = np.array([0, *levels, *further])
    norm = colors.BoundaryNorm(edges, 256, extend="max")
    filled = ax.contourf(*grid, rises, edges, cmap="Blues_r", norm=norm, extend="max")
    bar = ax.figure.colorbar(filled, ax=ax, label="criterion above its lowest")
    bar.set_ticks(
        list(edges),
        labels=["0", *labels, *(f"{x:,.0f}" if x > 99 else f"{x:.3g}" for x in further)],
    )
    if chances and rises.min() < (usual := levels[list(chances).index(0.95)]) < rises.max():
        ax.contour(*grid, rises, [usual], colors=ACCENT, linewidths=1)
    ax.plot(*estimate, "+", color=ACCENT, markersize=12, markeredgewidth=2)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    ax.set(xlim=(grid[0].min(), grid[0].max()), ylim=(grid[1].min(), grid[1].max()))
    ax.locator_params(nbins=5)
    return ax


def moment_grid(
    curves: Sequence[Curves],
    names: Sequence[str],
    data: np.ndarray,
    margins: np.ndarray,
    is_statistic: bool,
    axes: "SomeAxes | None",
) -> np.ndarray:
    """A row of panels for each moment. The curves are measured from the `data`."""
    shape = len(names), len(curves)
    if axes is None:
        size = max(1 + 2.3 * shape[1], 5), 0.9 + 1.3 * shape[0]
        figure = import_extra("matplotlib.pyplot", "plots").figure(
            figsize=size, layout="constrained"
        )
        axes = figure.subplots(*shape, sharex="col", sharey="row", squeeze=False)
    axes = panels(shape[0] * shape[1], axes).reshape(shape)
    labels = ("model", "data, 95% band") if is_statistic else ("mean of the moment", "0, 95% band")
    for (row, column), ax in np.ndenumerate(axes):
        each, level, margin = curves[column], data[row], margins[row]
        ax.plot(each.points, level + each.values[:, row], color=MAIN, label=labels[0])
        ax.axhline(level, color=QUIET, linewidth=1, label=labels[1])
        if np.isfinite(margin):
            ax.axhspan(level - margin, level + margin, color=QUIET, alpha=0.2, linewidth=0)
        _along(each, ax)
        ax.set_ylabel("" if column else literal(names[row]), fontsize=9)
        ax.set_xlabel(literal(each.name) if row == shape[0] - 1 else "")
    first = axes[0, 0]
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2}
    first.legend(frameon=False, fontsize=8, **place).set_in_layout(False)
    first.set_title(" ")  # which leaves room for the legend
    return axes


def moment_fans(
    curves: Sequence[Curves],
    names: Sequence[str],
    spread: np.ndarray,
    margin: float,
    is_statistic: bool,
    axes: "SomeAxes | None",
) -> np.ndarray:
    """All moments in one panel for each parameter, with names for those that move the most."""
    axes = panels(len(curves), axes, _small_if_many(len(curves)))
    for each, ax in zip(curves, axes, strict=True):
        scaled = each.values / spread
        moves = np.nan_to_num(np.fmax.reduce(scaled) - np.fmin.reduce(scaled))
        order = np.argsort(-moves, kind="stable")
        ax.axhspan(-margin, margin, color=QUIET, alpha=0.2, linewidth=0)
        ax.plot(each.points, scaled[:, order[_MOST_NAMED_CURVES:]], color=QUIET, linewidth=0.3)
        named = [
            ax.plot(each.points, scaled[:, x], label=literal(names[x]), zorder=3)[0]
            for x in order[:_MOST_NAMED_CURVES]
        ]
        _along(each, ax)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + (high - low) / 2)  # which leaves room for the legend
        legend(ax, named, loc="upper left", fontsize=7, handlelength=1, labelspacing=0.2)
        ax.set_xlabel(literal(each.name))
        ax.set_ylabel("model less data, in s.e." if is_statistic else "moment, in s.e.", fontsize=8)
    return axes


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
            "This plot needs standard errors, and the fit has none. See its warnings or, if it "
            'used se="none", fit with se="sandwich".'
        )
    return heat_map(matrix, names, moments, "s.e. of estimate per s.e. of moment", ax)


def heat_map(
    matrix: np.ndarray, names: Sequence[str], moments: Sequence[str], label: str, ax: "Axes | None"
) -> "Axes":
    """`matrix` has a row for each parameter. A large one gets small cells, without numbers."""
    is_small = matrix.size <= _MOST_CELLS and len(moments) <= _MOST_CELLS // 8
    width, height = (0.6, 0.35) if is_small else (0.3, 0.13)
    ax = one_panel(ax, (3.4 + width * len(names), 2.2 + height * len(moments)))
    limit = np.nanmax(np.abs(matrix)) or 1
    image = ax.imshow(matrix.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=label, aspect=20 if is_small else 40)
    ax.set_xticks(range(len(names)), map(literal, names), rotation=0 if len(names) < 5 else 90)
    ax.set_yticks(range(len(moments)), map(literal, moments), fontsize=None if is_small else 7)
    ax.set(xlabel="parameter", ylabel="moment")
    for (x, y), value in np.ndenumerate(matrix) if is_small else ():
        color = "white" if abs(value) > 0.6 * limit else "black"
        ax.text(x, y, f"{value:.2f}", ha="center", va="center", color=color, fontsize=9)
    return ax


def confidence_set(
    grid: Mapping[str, np.ndarray], p_values: np.ndarray, level: float, test: str, ax: "Axes | None"
) -> "Axes":
    if len(grid) > 2:
        raise NotApplicableError(
            "A confidence set can be drawn only for one or two parameters. Use its intervals."
        )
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
