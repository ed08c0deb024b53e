"""Labelled values with a covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jgmm.errors import warn
from jgmm.inference.hypothesis import critical_value, tail
from jgmm.inputs.data.columns import library_of
from jgmm.inputs.parameters import Layout


def standard_errors(cov: Any) -> Any:
    variances = abs(cov.diagonal(axis1=-2, axis2=-1))
    if isinstance(variances, np.ndarray):
        return np.sqrt(variances)
    # A fixed parameter's zero must not spoil the derivatives of the others.
    return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))


class Estimates:
    """Subclasses give `_layout`, `_values` and `cov`."""

    @property
    def _layout(self) -> Layout:
        raise NotImplementedError

    @property
    def _values(self) -> Any:
        raise NotImplementedError

    @property
    def cov(self) -> Any:
        raise NotImplementedError

    @property
    def _explains_omitted_errors(self) -> bool:
        """Whether to say that se="none" left them out, which a pure `Estimate` never does."""
        return False

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each number, in the order of `cov` and of every table."""
        return self._layout.names

    @property
    def _errors(self) -> Any:
        return standard_errors(self.cov)

    @property
    def params(self) -> Any:
        """The estimates, shaped like `start`."""
        return self._layout.unflatten(self._values.copy())

    @property
    def std_errors(self) -> Any:
        """sqrt(diag(cov)), shaped like `start`: zero if fixed, NaN where none is valid."""
        return self._layout.unflatten(self._errors)

    @property
    def p_values(self) -> Any:
        """Of the two-sided z test that each is zero, shaped like `start`; NaN without an error."""
        errors = self._errors
        ratios = self._values / library_of(errors).where(errors > 0, errors, np.nan)
        return self._layout.unflatten(tail(ratios, None))

    def conf_int(self, level: float = 0.95) -> Any:
        """Estimate -+ z * standard error, shaped like `start` plus an axis of (lower, upper)."""
        margin = critical_value(level) * self._errors
        if self._explains_omitted_errors and np.isnan(margin).any():
            warn(
                'The intervals are NaN, since they need standard errors, which se="none" leaves '
                'out. Fit with se="sandwich", or use jgmm.bootstrap.'
            )
        return self._layout.pairs(self._values - margin, self._values + margin)
