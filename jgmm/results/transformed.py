"""Estimates of functions of the parameters."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jgmm.execution.pytrees import is_traced
from jgmm.inference.description import ERRORS_OMITTED
from jgmm.inference.estimates import Estimates
from jgmm.inputs.parameters import Layout
from jgmm.results.tables.rendering import Content
from jgmm.results.tables.summaries import estimates_grid
from jgmm.results.tables.table import Summarized, Table


@jax.tree_util.register_pytree_node_class
class Transformed(Estimates, Summarized):
    """f(estimate) with the covariance D V D', shaped like what f returns.

    Example: `result.transform(lambda p: {"ies": 1 / p["gamma"]}).conf_int()["ies"]`.
    """

    def __init__(
        self,
        layout: Layout,
        values: ArrayLike,
        cov: ArrayLike,
        warnings: tuple[str, ...],
        title: str = "Delta method",
        omits_errors: bool = False,
    ) -> None:
        self._omits_errors = omits_errors
        self._parts, self._warnings, self._title = (layout, values, cov), warnings, title

    def tree_flatten(self) -> tuple[object, object]:
        return self._parts[1:], (self._layout, self._warnings, self._title, self._omits_errors)

    @classmethod
    def tree_unflatten(cls, known: tuple[Any, ...], arrays: Any) -> "Transformed":
        return cls(known[0], arrays[0], arrays[1], *known[1:])

    def __repr__(self) -> str:
        is_one = getattr(self._values, "ndim", 0) == 1 and not is_traced(self._values)
        return str(self.summary()) if is_one else f"Transformed({self._values})"

    @property
    def _layout(self) -> Layout:
        return self._parts[0]

    @property
    def _values(self) -> Any:
        return self._parts[1]

    @property
    def _explains_omitted_errors(self) -> bool:
        return self._omits_errors and not is_traced(self.cov)

    @property
    def cov(self) -> Any:
        """D V D', in the order of `names`."""
        return self._parts[2]

    def summary(self, level: float = 0.95) -> Table:
        """Estimates, standard errors and intervals."""
        values, errors = np.asarray(self._values), np.asarray(self._errors)
        grid, frame = estimates_grid(self.names, values, errors, level)
        notes = [ERRORS_OMITTED] * (self._omits_errors and bool(np.isnan(errors).any()))
        return Table(Content(self._title, [grid], self._warnings, notes=notes), frame)
