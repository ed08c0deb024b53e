"""Linear regression and linear instrumental variables."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, Unpack, cast

import numpy as np

from jgmm.covariance.covariance import INSTRUMENTS
from jgmm.errors import InputError, UsageError, quoted, suggests_options
from jgmm.estimation.row_problems import LinearProblem
from jgmm.evaluators.evaluator import Evaluator
from jgmm.evaluators.terms import Columns, LinearResidual, Terms
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.parameters import Layout, ParameterSpace
from jgmm.inputs.table import DataTable
from jgmm.models.options import RowOptions, spelled_out
from jgmm.models.posed import Call, Posed
from jgmm.models.rows.extras import LinearExtras
from jgmm.models.rows.formula import INTERCEPT, Formula
from jgmm.models.rows.instruments import NEEDS_NAMES, column_names
from jgmm.models.rows.row_model import Bound, RowModel, instrument_details, row_options

F = TypeVar("F", bound=Callable[..., Any])


def _refuses_data(function: Any) -> Any:
    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        if len(args) > 2:
            raise UsageError("A model holds no data. Write from_formula(formula).fit(data).")
        return function(*args, **options)

    return checked


def _refuses_a_formula(function: F) -> F:
    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        if len(args) == 2 and "x" not in options and "~" in str(args[1]):
            raise UsageError(f"A formula goes to LinearIV.from_formula({args[1]!r}).")
        return function(*args, **options)

    return cast(F, checked)


@suggests_options
class LinearIV(RowModel):
    """y = x'b + u with E[z u] = 0, so that b = (X'ZWZ'X)^-1 X'ZWZ'y.

    `y`, `x` and `z` are column names. `z` lists every instrument, the exogenous regressors too, and
    no constant is added. Without `z` this is OLS; with `method="one-step"` it is 2SLS.
    Example: `jgmm.LinearIV("y", ["const", "x"], ["const", "z1", "z2"]).fit(data)`.
    """

    _kind_of_problem = LinearProblem
    _columns: tuple[Any, tuple[Any, ...], tuple[Any, ...]]
    _formula: Formula | None
    _limits: tuple[Any, Any]

    @_refuses_a_formula
    @spelled_out
    def __init__(
        self,
        y: str,
        x: Sequence[str],
        z: Sequence[str] | None = None,
        **options: Unpack[RowOptions],
    ) -> None:
        if not isinstance(y, str | int):
            raise UsageError("y must be the name of a column. The data go to fit.")
        x = column_names(x, "x")
        shared = row_options(options, INSTRUMENTS)
        self._configure(
            columns=(y, x, x if z is None else column_names(z, "z")),
            formula=None,
            limits=copy.deepcopy((options["bounds"], options["fixed"])),
            **shared,
        )

    @classmethod
    @_refuses_data
    def from_formula(cls, formula: str, **options: Any) -> Self:
        """A model from "y ~ 1 + w + [x ~ z1 + z2]", with the options of `LinearIV`.

        The brackets hold the endogenous regressors and their instruments. There is an intercept
        only if you write 1. Terms such as `C(region)` and `np.log(x)` are formulaic's.
        """
        return cls("y", ["x"], **options)._replace(
            formula=Formula.parse(formula), has_fixed_names=False
        )

    def _reads_labels(self, data: Any, table: DataTable) -> bool:
        read = self._formula.variables(table) if self._formula and table.categories else ()
        return super()._reads_labels(data, table) or not table.categories.keys().isdisjoint(read)

    def _pose(self, data: Any, call: Call) -> Posed:
        if call.args:
            raise UsageError("LinearIV has no function to pass args to. Leave them out.")
        table, (y, x, z) = DataTable(data), self._columns
        terms_of: Any = _as_given
        if self._formula is not None:
            table, y, x, z, terms_of = self._formula.columns(table, call.missing)
        outcome, regressors, instruments = (_zeros(table, each) for each in ((y,), x, z))
        if outcome[y].size != 1:
            raise InputError(f"Column {y!r} has several values in a row. For a system, use IV.")
        space, names = (
            ParameterSpace.of(regressors, *self._limits, clip=True),
            Layout.of(instruments).names,
        )
        if len(names) < space.count:
            raise InputError(
                f"There are {len(names)} instrument(s) for {space.count} coefficients. List every "
                "instrument in z, the constant and the exogenous regressors too."
            )
        lacks_intercept = self._formula is not None and INTERCEPT not in x
        details = [("Dependent", str(y))]
        if x != z:
            endogenous = [name for name in space.layout.names if name not in names]
            details += [("Instrumented", quoted(endogenous, marks=False))] * bool(endogenous)
            excluded = [name for name in names if name not in space.layout.names]
            rest = ["and the other regressors"] * (0 < len(excluded) < len(names))
            details += instrument_details([*(excluded or names), *rest])
        details += [("Intercept", "none; write 1 in the formula for one")] * lacks_intercept
        of_y, of_x, of_z = (Columns(names=tuple(map(str, each))) for each in ((y,), x, z))
        residual, arguments = LinearResidual(y=of_y, x=of_x), Arguments.of(())
        bound = Bound(
            names,
            Terms(function=residual, instruments=of_z, arguments=arguments),
            [residual, of_z],
            1,
            "Least squares" if x == z else "Linear IV",
            details,
            functools.partial(LinearExtras, terms_of=terms_of),
            {"has_natural_weight": True},
        )
        evaluator = Evaluator(arguments=arguments)
        posed = self._replace(space=space)._pose_rows(table, call, evaluator, lambda _: bound)
        if y in z and y not in x:
            return posed.noting(
                f"The instrument {y!r} is the dependent variable, so it holds the error and the "
                "estimates are inconsistent. Take it out."
            )
        return posed


def _as_given(data: Any) -> Any:
    return data


def _zeros(table: DataTable, names: Sequence[Any]) -> dict[Any, np.ndarray]:
    """One row's shape for each column, which must hold numbers."""
    if table.schema.structure.node is None:
        raise UsageError(NEEDS_NAMES)
    found = {name: np.zeros(table.column(name).shape[1:]) for name in names}
    if texts := [str(name) for name in names if str(name) not in table.numeric]:
        raise table.not_numbers(texts[0])
    return found
