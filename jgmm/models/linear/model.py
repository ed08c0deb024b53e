"""Linear regression and linear instrumental variables."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, Unpack, cast

import numpy as np

from jgmm.covariance.covariance import INSTRUMENTS
from jgmm.errors import (
    InputError,
    NotApplicableError,
    UsageError,
    quoted,
    suggests_options,
)
from jgmm.evaluators.evaluator import Evaluator
from jgmm.evaluators.terms import Columns, LinearResidual, Terms
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import is_traced
from jgmm.fitting.posed import Call, Posed
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.parameters import Layout
from jgmm.inputs.space import ParameterSpace
from jgmm.models.linear.absorbing import EFFECTS
from jgmm.models.linear.design import Design, Roles
from jgmm.models.linear.effects import uncounted_notes
from jgmm.models.linear.formula import INTERCEPT, Formula
from jgmm.models.options import RowOptions, of_space, spelled_out
from jgmm.models.remaking import Construction
from jgmm.models.rows.extras import LinearExtras
from jgmm.models.rows.instruments import NEEDS_NAMES, column_names
from jgmm.models.rows.row_model import Bound, RowModel, instrument_details, row_options
from jgmm.problems.linear import LinearProblem
from jgmm.status import Status

F = TypeVar("F", bound=Callable[..., Any])


def _refusing(mistake: Callable[..., str | None]) -> Callable[[F], F]:
    """Explain a mistaken call, which Python itself would refuse without naming a remedy."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def checked(first: object, *args: object, **options: object) -> Any:
            if message := mistake(*args, **options):
                raise UsageError(message)
            return function(first, *args, **options)

        return cast(F, checked)

    return decorate


def _has_data(*args: object, **_: object) -> str:
    return "A model holds no data. Write from_formula(formula).fit(data)." * (len(args) > 1)


def _has_a_formula(*args: object, **options: object) -> str | None:
    is_formula = len(args) == 1 and "x" not in options and "~" in str(args[0])
    return f"A formula goes to LinearIV.from_formula({args[0]!r})." if is_formula else None


@suggests_options
class LinearIV(RowModel):
    """y = x'b + u with E[z u] = 0, so that b = (X'ZWZ'X)^-1 X'ZWZ'y.

    `y`, `x` and `z` are column names. `z` lists every instrument, the exogenous regressors too, and
    no constant is added. Without `z` this is OLS; with `method="one-step"` it is 2SLS. The
    methods "liml" and "fuller" suit weak instruments. `absorb` names columns of fixed effects,
    which are swept out and not reported.
    Example: `jgmm.LinearIV("y", ["const", "x"], ["const", "z1", "z2"]).fit(data)`.
    """

    _kind_of_problem = LinearProblem
    _columns: tuple[Any, tuple[Any, ...], tuple[Any, ...]]
    _formula: Formula | None
    _limits: tuple[Any, Any, Any, Any]
    _absorb: tuple[Any, ...] = ()
    _roles: Roles | None = None  # in one data set of a study

    @_refusing(_has_a_formula)
    @spelled_out
    def __init__(
        self,
        y: str,
        x: Sequence[str],
        z: Sequence[str] | None = None,
        *,
        absorb: Sequence[str] | None = None,
        **options: Unpack[RowOptions],
    ) -> None:
        if not isinstance(y, str | int):
            raise UsageError("y must be the name of a column. Pass the data to fit.")
        x = column_names(x, "x")
        shared = row_options(options, INSTRUMENTS)
        settings = shared["settings"]
        if absorb is not None and (settings.method.reads_each_row or settings.se.reads_each_row):
            raise NotApplicableError(
                'absorb cannot be combined with method="el", method="et" or se="misspecified". Use '
                "dummies for the fixed effects."
            )
        self._configure(
            columns=(y, x, x if z is None else column_names(z, "z")),
            formula=None,
            limits=copy.deepcopy(of_space(options)),
            absorb=() if absorb is None else column_names(absorb, "absorb"),
            **shared,
        )

    @classmethod
    @_refusing(_has_data)
    def from_formula(cls, formula: str, **options: Any) -> Self:
        """A model from "y ~ 1 + w + [x ~ z1 + z2]", with the options of `LinearIV`.

        The brackets hold the endogenous regressors and their instruments. There is an intercept
        only if you write 1. Terms such as `C(region)` and `np.log(x)` are formulaic's.
        """
        if named := sorted(options.keys() & {"y", "x", "z"}):
            raise UsageError(f"The formula already sets {named[0]}. Change the formula instead.")
        return cls("y", ["x"], **options)._changed(
            formula=Formula.parse(formula),
            has_fixed_names=False,
            construction=Construction.of(cls.from_formula, {"formula": formula, **options}),
        )

    def _reads_labels(self, data: object, table: DataTable) -> bool:
        read = self._formula.variables(table) if self._formula and table.categories else ()
        return super()._reads_labels(data, table) or not table.categories.keys().isdisjoint(read)

    @property
    def _label_columns(self) -> set[str]:
        return super()._label_columns | set(map(str, self._absorb))

    def _for_data_like(self, first: Callable[[], Any]) -> Self:
        return self._changed(roles=self._design(first(), Call(missing="drop")).roles)

    @property
    def _assumed(self) -> tuple[Any, ...]:
        return (*self._roles.swept_away, *self._roles.equal) if self._roles else ()

    def _design(self, data: object, call: Call) -> Design:
        table, (y, x, z) = DataTable(data), self._columns
        terms_of: Any = _as_given
        if self._formula is not None:
            table, y, x, z, terms_of = self._formula.columns(table, call.missing)
        if _zeros(table, (y,))[y].size != 1:
            raise InputError(f"Column {y!r} has several values in a row. For a system, use IV.")
        _zeros(table, (*x, *z))
        design = Design(table, y, x, z, call, terms_of)
        if self._absorb:
            design = design.absorbing(self._absorb, self._covariances, self._roles)
        elif call.missing == "pairwise":
            design = design.with_gaps(self._covariances)
        return design.with_roles(self._roles)

    def _pose(self, data: object, call: Call) -> Posed:
        if call.args:
            raise UsageError("LinearIV has no function to pass args to. Leave them out.")
        design = self._design(data, call)
        table, y, x, z = design[:4]
        space = ParameterSpace.of(_zeros(table, x), *self._limits, clip=True)
        names = Layout.of(_zeros(table, z)).names
        if len(names) < space.count and self._penalty is None and not call.is_preview:
            raise InputError(
                f"There are {len(names)} instrument(s) for {space.count} coefficients. List every "
                "instrument in z, the constant and the exogenous regressors too."
            )
        lacks_intercept = self._formula is not None and INTERCEPT not in x and not self._absorb
        details = [("Dependent", str(y))]
        if x != z:
            endogenous = [name for name in space.layout.names if name not in names]
            details += [("Instrumented", quoted(endogenous, marks=False))] * bool(endogenous)
            excluded = [name for name in names if name not in space.layout.names]
            rest = ["and the other regressors"] * (0 < len(excluded) < len(names))
            details += instrument_details([*(excluded or names), *rest])
        details += [("Intercept", "none; write 1 in the formula for one")] * lacks_intercept
        (of_y, of_x, of_z), roles = map(design.columns, ((y,), x, z)), cast(Roles, design.roles)
        moving = tuple(place for place in roles.endogenous if place in space.layout.free)
        residual = LinearResidual(y=of_y, x=of_x, endogenous=moving, excluded=roles.excluded)
        arguments, sweep = Arguments.of(()), design.sweep
        bound = Bound(
            names,
            Terms(function=residual, instruments=of_z, arguments=arguments),
            [residual, of_z, Columns(names=(EFFECTS, *sweep.kept) if sweep else ())],
            1,
            "Least squares" if x == z else "Linear IV",
            [*details, *design.details],
            functools.partial(
                LinearExtras,
                terms_of=design.terms_of,
                outcome=str(y) if sweep else None,
                scales=design.scales,
            ),
            {"has_natural_weight": True, "prelude": sweep, "rounding": design.rounding},
            whole=[name for name, _ in (*residual.columns, *of_z.columns)],
            absorbed=design.absorbed,
            is_weighted=call.weights is not None,
        )
        model, evaluator = self._changed(space=space), Evaluator(arguments=arguments)
        posed = model._pose_rows(table, design.call, evaluator, lambda _: bound).noting(
            *design.notes
        )
        if self._assumed and is_traced(design.is_unlike):  # so the host takes over
            fault = xp.where(design.is_unlike, xp.int32(Status.NON_FINITE), posed.problem.fault)
            posed = posed._replace(problem=posed.problem.replace(fault=fault))
        n_obs = cast(int, posed.outline.n_obs) - design.singletons
        posed = posed._replace(outline=dataclasses.replace(posed.outline, n_obs=n_obs))
        if design.absorbed is not None:
            uncounted = not self._settings.small_sample, len(names) > space.count
            posed = posed.noting(*uncounted_notes(design.counted, n_obs, *uncounted))
        if y in z and y not in x:
            return posed.noting(
                f"The instrument {y!r} is the dependent variable, so it is correlated with the "
                "error and the estimates are inconsistent. Take it out."
            )
        return posed


def _as_given(data: object) -> object:
    return data


def _zeros(table: DataTable, names: Sequence[Any]) -> dict[Any, np.ndarray]:
    """One row's shape for each column, which must hold numbers."""
    if table.schema.structure.node is None:
        raise UsageError(NEEDS_NAMES)
    found = {name: np.zeros(table.column(name).shape[1:]) for name in names}
    if texts := [str(name) for name in names if str(name) not in table.numeric]:
        raise table.not_numbers(texts[0])
    return found
