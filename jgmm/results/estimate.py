"""The result of `model.estimate`: a pytree of JAX arrays."""

from typing import Any

import jax

from jgmm.errors import NotApplicableError
from jgmm.results.derived import Derived


@jax.tree_util.register_pytree_node_class
class Estimate(Derived):
    """A fit as a pytree, for use under `jax.jit`, `jax.vmap` and `jax.grad`.

    It has the numbers and the tests of a `Result`, and reports failure only through `status`.
    Example: `jax.vmap(model.estimate)(stacked_data).params`.
    """

    _replication: Any = None
    _is_doubtful: Any = False

    @property
    def replication(self) -> Any:
        """Inside `collect`: the replication's `data`, `key`, `truth`, `design` and `model`."""
        if self._replication is None:
            raise NotApplicableError("Only the estimate that collect receives has a replication.")
        return self._replication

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
