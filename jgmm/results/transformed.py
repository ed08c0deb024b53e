"""Estimates of functions of the parameters."""

from typing import Any

from jgmm.inference.estimates import Estimates
from jgmm.inputs.parameters import Layout
from jgmm.results.rendering import Content
from jgmm.results.summaries import estimates_grid
from jgmm.results.table import Summarized, Table


class Transformed(Estimates, Summarized):
    """f(estimate) with the covariance D V D', shaped like what f returns.

    Example: `result.transform(lambda p: {"ies": 1 / p["gamma"]}).conf_int()["ies"]`.
    """

    def __init__(self, layout: Layout, values: Any, cov: Any, warnings: tuple[str, ...]) -> None:
        self._parts, self._warnings = (layout, values, cov), warnings

    @property
    def _layout(self) -> Layout:
        return self._parts[0]

    @property
    def _values(self) -> Any:
        return self._parts[1]

    @property
    def cov(self) -> Any:
        """D V D', in the order of `names`."""
        return self._parts[2]

    def summary(self, level: float = 0.95) -> Table:
        """Estimates, standard errors and intervals."""
        grid, frame = estimates_grid(self.names, self._values, self._errors, level)
        return Table(Content("Delta method", [grid], self._warnings), frame)
