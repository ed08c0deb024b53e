"""Conditional moment restrictions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack

from jgmm.covariance.covariance import INSTRUMENTS, traits_of
from jgmm.errors import NotApplicableError, UsageError, require_callable, suggests_options
from jgmm.evaluators.binding import Binder
from jgmm.evaluators.terms import Terms
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.space import ParameterSpace
from jgmm.inputs.structure import Named, named_vector
from jgmm.models.options import RowOptions, of_space, spelled_out
from jgmm.models.rows.extras import ResidualExtras
from jgmm.models.rows.instruments import bind_instruments, checked_instruments
from jgmm.models.rows.optimal import OptimalInstruments, with_optimal_instruments
from jgmm.models.rows.row_model import (
    Bound,
    RowModel,
    checked_after,
    instrument_details,
    row_options,
)


@suggests_options
class IV(RowModel):
    """E[u | x] = 0 for `u = residual(params, row, *args)`, through the moments u (x) z.

    `instruments` is a list of column names, a function of `row` that returns z, a function that
    returns an m x q matrix h for the moments h u, or `OptimalInstruments`. The first weight is that
    of 2SLS. `after` is as in `GMM`, and an instruments function may take its parameters second.
    Example: `jgmm.IV(lambda p, r: r["y"] - p["b"] * r["x"], ["z1", "z2"], {"b": 0.0})`.
    """

    _residual: Callable[..., Any]
    _instruments: Any

    @spelled_out
    def __init__(
        self,
        residual: Callable[..., Any],
        instruments: Any,
        start: Any,
        *,
        solve_model: Callable[..., Any] | None = None,
        jit: bool = True,
        reject: Any = (),
        after: RowModel | None = None,
        **options: Unpack[RowOptions],
    ) -> None:
        require_callable(residual, "residual")
        shared = row_options(options, INSTRUMENTS, jit=jit)
        if not isinstance(instruments, OptimalInstruments):
            instruments = checked_instruments(instruments, "instruments")
        elif options["se"] == "misspecified" or any(
            traits_of(each).is_homoskedastic for each in shared["settings"].covariances
        ):
            raise NotApplicableError(
                'Optimal instruments take neither se="misspecified" nor Homoskedastic(). Use the '
                "defaults, or HAC or Cluster."
            )
        self._configure(
            residual=residual,
            solve_model=solve_model,
            reject=reject,
            after=checked_after(after, options),
            instruments=instruments,
            space=ParameterSpace.of(start, *of_space(options)),
            **shared,
        )

    def _bind(self, binder: Binder, table: DataTable) -> Bound:
        convert = functools.partial(named_vector, stem="residual")
        residual = binder.of_row(self._residual, convert, table, "The residual function")
        equations = residual.output.names
        terms = Terms(function=residual, arguments=binder.arguments, equations=len(equations))
        bound = Bound((), terms, [residual], len(equations), extras=ResidualExtras)
        if isinstance(self._instruments, OptimalInstruments):
            return with_optimal_instruments(bound, self._instruments, binder, table)
        instruments = bind_instruments(self._instruments, binder, table, "The instruments function")
        output = instruments.output
        return bound._replace(
            names=_moment_names(equations, output),
            terms=dataclasses.replace(terms, instruments=instruments),
            functions=[residual, instruments],
            details=instrument_details(output.names) if isinstance(output, Named) else (),
            fields={"has_natural_weight": True},
        )


def _moment_names(equations: tuple[str, ...], instruments: Any) -> tuple[str, ...]:
    if not isinstance(instruments, Named):
        if instruments.shape[1] != len(equations):
            raise UsageError(
                f"The instruments are a matrix of shape {instruments.shape[:2]}, and there are "
                f"{len(equations)} residual(s). Give it one column for each residual."
            )
        return tuple(f"moment[{index}]" for index in range(instruments.shape[0]))
    if len(equations) == 1:
        return instruments.names
    return tuple(f"{equation}*{name}" for equation in equations for name in instruments.names)
