"""GMM for any moment function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack, cast

import numpy as np

from jgmm.errors import (
    NotApplicableError,
    UsageError,
    check_flag,
    quoted,
    require_callable,
    suggests_options,
)
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.staged import DataFunction
from jgmm.evaluators.terms import Terms
from jgmm.execution.driver import xp
from jgmm.execution.precision import real
from jgmm.inputs.data.columns import as_array
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.space import ParameterSpace
from jgmm.inputs.structure import Named, flatten, named_vector
from jgmm.models.matching.options import TargetChoice, Targets, checked_targets
from jgmm.models.options import RowOptions, of_space, spelled_out
from jgmm.models.rows.row_model import Bound, RowModel, checked_after, row_options
from jgmm.models.rows.score import Score, bind_score

_FORM = "Return an array with one row for each observation and one column for each moment."
_ROLE = "The moment function"


@suggests_options
class GMM(RowModel):
    """Minimise g'Wg, where g is the mean over rows of `moment(params, row, *args)`.

    `moment` returns an array, or a dict that names the moments. `start` is a dict, an array or any
    pytree, and `params` has its structure. If `vectorized`, it takes the whole sample and
    returns an n x m array. The parameters of a model in `after`, which is fitted first, come before
    `args`, and the errors allow for them. `targets` keeps only some of the moments.
    `docs/interface.md` lists the options.
    Example: `jgmm.GMM(lambda p, x: x - p["mean"], start={"mean": 0.0}).fit(sample)`.
    """

    _moment: Callable[..., Any]
    _targets: TargetChoice = None

    @spelled_out
    def __init__(
        self,
        moment: Callable[..., Any],
        start: Any,
        *,
        solve_model: Callable[..., Any] | None = None,
        vectorized: bool = False,
        jit: bool = True,
        reject: Any = (),
        after: RowModel | None = None,
        targets: TargetChoice = None,
        **options: Unpack[RowOptions],
    ) -> None:
        require_callable(moment, "moment")
        check_flag("vectorized", vectorized)
        if isinstance(moment, Score) and (vectorized or not jit):
            raise NotApplicableError(
                "score differentiates the log-density of one row, so it takes neither "
                "vectorized=True nor jit=False. With those, return the rows' scores yourself."
            )
        if not (jit or vectorized):
            raise UsageError(
                "With jit=False the moment function takes the whole sample, and returns one row of "
                "moments for each observation. Write it so, and add vectorized=True."
            )
        shared = row_options(options, jit=jit)
        if isinstance(moment, Score) and shared["settings"].method.has_probabilities:
            raise NotApplicableError("A score is just identified, so leave method at its default.")
        if isinstance(moment, Score) and targets is not None:
            raise NotApplicableError(
                "Maximum likelihood needs the whole score, so it takes no targets. To leave a "
                "parameter out of the estimation, use fixed."
            )
        space = ParameterSpace.of(start, *of_space(options))
        self._configure(
            moment=moment,
            space=space,
            solve_model=solve_model,
            reject=reject,
            after=checked_after(after, options),
            spans_rows=vectorized,
            targets=checked_targets(targets),
            **shared,
        )

    def _bind(self, binder: Binder, table: DataTable) -> Bound:
        if isinstance(self._moment, Score):
            return bind_score(self._moment, binder, table)
        # More columns than rows mean a transposed array, unless the options allow for so many.
        lengths = {len(x) for x in table.arrays.values() if self._settings.takes_many_moments}
        convert = functools.partial(_named_series, lengths) if self._spans_rows else _named_moments
        bind = binder.of_sample if self._spans_rows else binder.of_row
        moment = bind(
            self._moment, functools.partial(_targeted, self._targets, convert), table, _ROLE
        )
        names, terms = moment.output.names, Terms(function=moment, arguments=binder.arguments)
        if moment.is_whole or not (factors := cast(DataFunction, moment).factors()):
            return Bound(names, terms, [moment], len(names))
        terms = dataclasses.replace(terms, function=factors[0], instruments=factors[1])
        return Bound(names, terms, [moment], 1)


def _targeted(given: TargetChoice, convert: Callable[[Any], Named], output: object) -> Named:
    """The moments that `targets` keeps. Tracing then drops the work and the columns of the rest."""
    named = convert(output)
    if given is None or (targets := Targets.among(named.names, given)).kept is None:
        return named
    return Named(values=named.values[np.array(targets.kept)], names=targets.names)


def _named_moments(output: object) -> Named:
    return named_vector(output, "moment")


def _named_series(data_lengths: set[int], output: Any) -> Named:
    """Name the moments and put the rows last. A name in a dict may cover several columns."""
    if hasattr(output, "columns"):
        output = {name: output[name] for name in output.columns}
    leaves, structure = flatten(output)
    arrays = [xp.asarray(as_array(x) if np.ma.isMaskedArray(x) else x) for x in leaves]
    if len(lengths := {each.shape[:1] for each in arrays}) != 1 or lengths & {(), (0,)}:
        shapes = quoted(dict.fromkeys(each.shape for each in arrays), marks=False)
        raise UsageError(f"The moment function returned the shape(s) {shapes}. {_FORM}")
    count = sum(each.size for each in arrays) // len(arrays[0])
    if count > len(arrays[0]) and len(arrays[0]) not in data_lengths:
        raise UsageError(
            f"The moment function returned {len(arrays[0])} row(s) of {count} moments. {_FORM}"
        )
    names = named_vector(structure.build(each[0] for each in arrays), "moment").names
    columns = [each.reshape(len(each), -1).T.astype(real()) for each in arrays]
    return Named(values=xp.concatenate(columns), names=names)
