"""From the user's lags to the columns that the data can support."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from jgmm.errors import InputError, quoted
from jgmm.execution.driver import on_host
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import epsilon
from jgmm.execution.totals import added
from jgmm.models.linear.formula import INTERCEPT
from jgmm.models.panels.equations import (
    CHANGE,
    CONSTANT,
    DUMMY,
    LEVEL,
    VARIABLE,
    Column,
    ColumnPlan,
    Equations,
)
from jgmm.models.panels.reading import Panel
from jgmm.models.panels.specification import Lags, Specification
from jgmm.models.panels.terms import over_units, reported_rows
from jgmm.numerics.rank import independent
from jgmm.numerics.rounding import SINGLE_ROUNDING, is_single_precision, rounding_noise

_SQUARES_HELD = 12  # about how many matrices of instruments by instruments a fit holds at once
_STILL_POWER = 0.85  # of epsilon: a relative change that is only rounding, 5e-14 in float64


class Selection(NamedTuple):
    plan: ColumnPlan
    observations: np.ndarray  # of each unit
    dropped_regressors: tuple[str, ...]
    collinear_instruments: tuple[str, ...]
    empty_instruments: tuple[str, ...]


def _lag_columns(lags: Lags, pattern: str = "") -> list[Column]:
    """`pattern` names them by variable and lag; otherwise they are named as in Stata."""

    def name(variable: str, lag: int) -> str:
        return pattern.format(variable, lag) or (f"L{lag}.{variable}" if lag else variable)

    return [
        Column(name(variable, lag), VARIABLE, variable, lag)
        for variable, first, last in lags
        for lag in range(first, (last or 0) + 1)
    ]


def _gmm_columns(
    spec: Specification, plan: ColumnPlan, panel: Panel, is_used: np.ndarray
) -> Iterator[Column]:
    """Yield a column for each row that some unit has, at every lag that lies within the data."""
    for kind in (LEVEL, CHANGE) if spec.system else (LEVEL,):
        for period in (each for each in plan.dates(kind) if is_used[plan.row_of(kind, each)]):
            # An orthogonal deviation is dated one period on, where there may be no row.
            label = panel.periods.labels[period] or f"after {panel.periods.labels[period - 1]}"
            date = "" if spec.collapse else f", {label}"
            equation = "difference" if kind == LEVEL else "level"
            for variable, first, last in (x for x in spec.gmm if spec.serves(x[0], equation)):
                if kind == LEVEL:
                    longest = period if last is None else min(last, period)
                    lags = {lag: f"L{lag}" for lag in range(first, longest + 1)}
                else:
                    lags = (
                        {first - 1: "levels"} if first <= period < plan.periods + first - 1 else {}
                    )
                for lag, word in lags.items():
                    name = f"gmm({variable})[{word}{date}]"
                    yield Column(name, kind, variable, lag, None if spec.collapse else period)


def _bare_plan(spec: Specification, panel: Panel, data: dict[str, Any]) -> tuple[ColumnPlan, Any]:
    """A plan without columns, and how many units have a complete row in each period."""
    required = (Column(spec.y, VARIABLE, spec.y), *_lag_columns(spec.x))
    count, first = len(panel.periods.labels), max(each.lag for each in required)
    if count < first + 2:
        raise InputError(
            f"There are too few periods: {count}, where lags up to {first} and the transformation "
            f"need at least {first + 2}. Use fewer lags or a longer panel."
        )
    plan = ColumnPlan(
        variables=spec.variables,
        periods=count,
        last=count - 1,
        required=required,
        regressors=(),
        instruments=(),
        is_system=True,
        is_orthogonal=spec.transform == "orthogonal",
    )
    filled = added(over_units(plan, data, lambda equations: equations.counts.sum(axis=1)))
    if not filled[: plan.transformed].any():
        raise InputError(
            f"There are too few periods: no unit has {spec.y!r} and every regressor, with its "
            f"lags, in two {'periods' if plan.is_orthogonal else 'consecutive periods'}. The "
            f"periods are {panel.periods}. Check the time column and the missing values, or use "
            "fewer lags."
        )
    last = first + int(np.flatnonzero(filled[plan.transformed :])[-1])
    return dataclasses.replace(plan, last=last, is_system=spec.system), filled > 0


def _candidates(spec: Specification, panel: Panel, data: dict[str, Any]) -> ColumnPlan:
    plan, is_used = _bare_plan(spec, panel, data)
    dated = [each for each in plan.dates(CHANGE) if is_used[plan.row_of(CHANGE, each)]]
    has_base = spec.constant or not spec.system  # the first period, which then has no dummy
    shared = [Column(INTERCEPT, CONSTANT)] * (spec.system and spec.constant) + [
        Column(f"{panel.time}[{panel.periods.labels[period]}]", DUMMY, period=period)
        for period in (dated[has_base:] if spec.time_effects else ())
    ]
    own = [each._replace(in_transformed=spec.time_effects != "level") for each in shared]
    own += [
        each._replace(
            in_levels=spec.serves(each.variable, "level"),
            in_transformed=spec.serves(each.variable, "difference"),
        )
        for each in _lag_columns(spec.iv, "iv({})[L{}]")
    ]
    lagged = list(dict.fromkeys(_gmm_columns(spec, plan, panel, is_used)))
    if spec.collapse:
        lagged.sort(key=lambda each: (each.kind, spec.variables.index(each.variable)))
    instruments = (*own, *lagged)
    regressors = (*shared, *plan.required[1:])
    if len({each.name for each in regressors}) < len(regressors):
        raise InputError(
            f"Two of the regressors {quoted(each.name for each in regressors)} have the same "
            "name. Rename that column of the data."
        )
    needed = 8.0 * _SQUARES_HELD * len(instruments) ** 2
    require_memory(needed, f"{len(instruments):,} instruments", spec.fewer(), on_host=True)
    return dataclasses.replace(plan, regressors=regressors, instruments=instruments)


def _names(columns: Sequence[Column], chosen: np.ndarray) -> tuple[str, ...]:
    return tuple(each.name for each in itertools.compress(columns, chosen))


@on_host
def _sums(data: dict[str, Any], plan: ColumnPlan) -> Any:
    pattern = plan.error_pattern()

    def of_block(equations: Equations) -> Any:
        x = equations.stack[1:].reshape(len(plan.regressors), -1)
        holders = np.r_[
            equations.spread.any(axis=1).sum(axis=1), (equations.single != 0).sum(axis=1)
        ]
        sums = x @ x.T, equations.sums(pattern, None)[1], holders
        return sums, reported_rows(plan, equations).sum(0)

    sums, counts = zip(*over_units(plan, data, of_block), strict=True)
    return *added(sums), np.concatenate(counts)


@on_host
def _add_moments(data: dict[str, Any], plan: ColumnPlan) -> np.ndarray:
    """Whether each instrument's moment adds to the others, as it cannot where they outnumber the
    units that have them. Any errors will show that."""

    def squares(equations: Equations) -> Any:
        errors = np.random.default_rng(0).normal(size=equations.counts.shape) * equations.counts
        return (moments := equations.moments(errors)) @ moments.T

    return independent(added(over_units(plan, data, squares)))


def _without_rounding(values: np.ndarray) -> np.ndarray:
    """Convert to float64, and make values that differ only by rounding constant in a unit."""
    values = np.where(np.isinf(values), np.nan, np.asarray(values, float))
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    return np.where(
        (high - low <= epsilon(_STILL_POWER) * abs(high)) & (values == values), high, values
    )


def _double(panel: Panel) -> dict[str, np.ndarray]:
    return {name: _without_rounding(each) for name, each in panel.with_stand_ins().items()}


def gram_matrices(panel: Panel, plan: ColumnPlan) -> tuple[np.ndarray, np.ndarray]:
    """X'X, and Z'HZ for the pattern H of white noise."""
    return cast(tuple[np.ndarray, np.ndarray], _sums(_double(panel), plan=plan)[:2])


def _rounding_products(data: dict[str, np.ndarray], plan: ColumnPlan) -> list[np.ndarray | None]:
    """The products of the regressors' and the instruments' rounding errors, for float32 data."""
    sizes = {name: SINGLE_ROUNDING * on_host(is_single_precision)(x) for name, x in data.items()}
    if not any(sizes.values()):
        return [None, None]
    errors = {x: rounding_noise(data[x], sizes[x] * data[x], at) for at, x in enumerate(data)}
    are_read = ([bool(x.variable) for x in some] for some in (plan.regressors, plan.instruments))
    pairs = zip(_sums(errors, plan=plan), are_read, strict=False)
    return [products * np.outer(is_read, is_read) for products, is_read in pairs]


def select(spec: Specification, panel: Panel, needs_weight: bool) -> Selection:
    """Drop each column that earlier ones explain. The constant and the time effects come first."""
    data = _double(panel)
    plan = on_host(lambda: _candidates(spec, panel, data))()
    of_regressors, of_instruments, holders, counts = _sums(data, plan=plan)
    regressors, instruments = map(
        independent, (of_regressors, of_instruments), _rounding_products(data, plan)
    )
    if needs_weight and holders[instruments].min(
        initial=np.iinfo(int).max
    ) < instruments.sum() < np.count_nonzero(counts):
        rest = tuple(itertools.compress(plan.instruments, instruments))
        instruments[instruments] = _add_moments(
            data, plan=dataclasses.replace(plan, instruments=rest)
        )
    is_empty = of_instruments.diagonal() == 0
    kept = itertools.compress(plan.regressors, regressors)
    return Selection(
        dataclasses.replace(
            plan,
            regressors=tuple(sorted(kept, key=lambda each: each.kind)),
            instruments=tuple(itertools.compress(plan.instruments, instruments)),
        ),
        counts,
        _names(plan.regressors, ~regressors),
        _names(plan.instruments, ~instruments & ~is_empty),
        _names(plan.instruments, is_empty),
    )


def groups_of(instruments: Sequence[Column]) -> dict[str, tuple[int, ...]]:
    """The places of the level equation's GMM-style instruments, and of each variable's."""
    groups = {"levels": tuple(i for i, each in enumerate(instruments) if each.kind == CHANGE)}
    for place, each in enumerate(instruments):
        if each.variable:
            groups[each.group] = (*groups.get(each.group, ()), place)
    return {name: places for name, places in groups.items() if places}
