"""The result of `model.estimate`: a pytree of JAX arrays."""

from collections.abc import Callable
from typing import Any

import jax

from jgmm.errors import NotApplicableError
from jgmm.inference import delta
from jgmm.inference.specification import SpecificationTests
from jgmm.results.extras import Extras
from jgmm.results.transformed import Transformed


@jax.tree_util.register_pytree_node_class
class Estimate(SpecificationTests):
    """A fit as a pytree, for use under `jax.jit`, `jax.vmap` and `jax.grad`.

    It has the numbers and the tests of a `Result`, and reports failure only through `status`.
    Example: `jax.vmap(model.estimate)(stacked_data).params`.
    """

    _replication: Any = None
    _is_doubtful: Any = False
    _extras: Extras = Extras()

    @property
    def replication(self) -> Any:
        """Inside `collect`: the replication's `data`, `key`, `truth`, `design` and `model`."""
        if self._replication is None:
            raise NotApplicableError("Only the estimate that collect receives has a replication.")
        return self._replication

    def transform(self, function: Callable[[Any], Any]) -> Transformed:
        """Any function of the parameters, with delta-method standard errors and intervals."""
        staged, layout = delta.stage_on_parameters(function, self._layout, is_null=False)
        values, cov = self._driven(delta.delta)(staged, self._values, self.cov)
        return Transformed(layout, values, cov, ())

    def tree_flatten(self) -> Any:
        # The data stay behind, or vmap would copy them once for each member of the batch.
        return (self._outcome,), self._description

    @classmethod
    def tree_unflatten(cls, description: Any, children: Any) -> "Estimate":
        return Estimate(description, children[0], None)

    def __repr__(self) -> str:
        if not hasattr(self._values, "ndim"):
            return f"Estimate({self._outcome})"
        return f"Estimate(params={self.params}, status={self.status})"


@jax.tree_util.register_pytree_node_class
class HostedEstimate(Estimate):
    """One whose tests run under the host driver, as its fit did."""

    _is_hosted = True
