"""Linear regression and linear instrumental variables."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jgmm.covariance.specs import Homoskedastic, Robust
from jgmm.errors import InputError, UsageError, suggests_options
from jgmm.inputs.functions import Arguments
from jgmm.inputs.parameters import ParameterSpace
from jgmm.inputs.structure import named_vector
from jgmm.inputs.table import Table
from jgmm.models.model import Call
from jgmm.models.posed import Posed
from jgmm.models.rows.first_stage import first_stage
from jgmm.models.rows.formula import Formula
from jgmm.models.rows.instruments import column_names, of_row, read_columns
from jgmm.models.rows.products import LinearProblem
from jgmm.models.rows.row_model import ROW_COVARIANCES, RowModel, row_options, stage_on_rows
from jgmm.solvers.specs import GaussNewton, Solver


@suggests_options
class LinearIV(RowModel):
    """y = x'b + u with E[z u] = 0, so that b = (X'ZWZ'X)^-1 X'ZWZ'y.

    `y`, `x` and `z` are column names. `z` lists every instrument, the exogenous regressors too, and
    no constant is added. Without `z` this is OLS; with `method="one-step"` it is 2SLS.
    Example: `jgmm.LinearIV("y", ["const", "x"], ["const", "z1", "z2"]).fit(data)`.
    """

    _columns: tuple[Any, tuple[Any, ...], tuple[Any, ...]]
    _formula: Formula | None
    _limits: tuple[Any, Any]

    def __init__(
        self,
        y: str,
        x: Sequence[str],
        z: Sequence[str] | None = None,
        *,
        method: str = "two-step",
        initial_weight: Any = None,
        weighting: str = "optimal",
        covariance: Any = Robust(),
        se: str = "sandwich",
        se_covariance: Any = None,
        small_sample: bool = False,
        bounds: Mapping[Any, Any] | None = None,
        fixed: Mapping[Any, Any] | None = None,
        solver: Solver = GaussNewton(),
        starts: int = 1,
    ) -> None:
        if not isinstance(y, str | int):
            raise UsageError("y must be the name of a column. The data go to fit.")
        x = column_names(x, "x")
        options = row_options(
            (*ROW_COVARIANCES, Homoskedastic),
            covariance,
            se_covariance,
            method=method,
            weighting=weighting,
            se=se,
            small_sample=small_sample,
            solver=solver,
            starts=starts,
        )
        self._configure(
            initial_weight=initial_weight,
            columns=(y, x, x if z is None else column_names(z, "z")),
            formula=None,
            limits=copy.deepcopy((bounds, fixed)),
            **options,
        )

    @classmethod
    def from_formula(cls, formula: str, **options: Any) -> Self:
        """A model from "y ~ 1 + w + [x ~ z1 + z2]", with the options of `LinearIV`.

        The brackets hold the endogenous regressors and their instruments. There is an intercept
        only if you write 1. Terms such as `C(region)` and `np.log(x)` are formulaic's.
        """
        return cls("y", ["x"], **options)._replace(formula=Formula.parse(formula))

    def _pose(self, data: Any, call: Call) -> Posed:
        if call.args:
            raise UsageError("LinearIV has no function to pass args to. Leave them out.")
        table, (y, x, z) = Table(data), self._columns
        if self._formula is not None:
            table, y, x, z = self._formula.columns(data, table, call.missing)
        if table.column(y).ndim > 1 and table.column(y).shape[1:] != (1,):
            raise InputError(f"Column {y!r} has several values in a row. For a system, use IV.")

        def variables(values: Any, row: Any, arguments: Any) -> Any:
            regressors = named_vector(read_columns(row, x), "x").values
            return jnp.concatenate([jnp.ravel(row[y]), regressors])

        zeros = {name: np.zeros(table.column(name).shape[1:]) for name in x}
        space, arguments = ParameterSpace.of(zeros, *self._limits, clip=True), Arguments.of(())
        residual, instruments = (
            stage_on_rows(each, table, space.layout, arguments, "The model")
            for each in (variables, of_row(z))
        )
        if (count := len(instruments.staged.output.names)) < space.count:
            raise InputError(
                f"There are {count} instrument(s) for {space.count} coefficients. List every "
                "instrument in z, the constant and the exogenous regressors too."
            )
        posed = self._replace(space=space)._pose_rows(
            LinearProblem,
            table,
            call,
            instruments.staged.output.names,
            functions=[residual, instruments],
            width=1,
            title="Least squares" if x == z else "Linear IV",
            arguments=arguments,
            residual=residual,
            instruments=instruments,
        )
        return posed._replace(
            first_stage=functools.partial(first_stage, tuple(map(str, x)), tuple(map(str, z)))
        )
