"""The result of `model.estimate`: a pytree of JAX arrays."""

from typing import Any

import jax

from jgmm.core.outcome import Outcome
from jgmm.errors import NotApplicableError
from jgmm.inference.description import Description
from jgmm.inference.testing import Tried
from jgmm.results.derived import Derived
from jgmm.results.record import FitRecord


@jax.tree_util.register_pytree_node_class
class Estimate(Derived):
    """A fit as a pytree, for use under `jax.jit`, `jax.vmap` and `jax.grad`.

    It has the numbers and the tests of a `Result`, and reports failure only through `status`.
    Example: `jax.vmap(model.estimate)(stacked_data).params`.
    """

    def __init__(self, record: FitRecord, tried: Tried | None = None) -> None:
        super().__init__(record)
        self._tried = tried

    @property
    def replication(self) -> Any:
        """Inside `collect`: the replication's `data`, `key`, `truth`, `design` and `model`."""
        if self._record.replication is None:
            raise NotApplicableError("Only the estimate that collect receives has a replication.")
        return self._record.replication

    def tree_flatten(self) -> tuple[tuple[Outcome], Description]:
        # The data stay behind, or vmap would copy them once for each member of the batch.
        return (self._outcome,), self._description

    @classmethod
    def tree_unflatten(cls, description: Description, children: tuple[Outcome]) -> "Estimate":
        return Estimate(FitRecord(description, children[0]))

    def __repr__(self) -> str:
        if not hasattr(self._values, "ndim"):
            return f"Estimate({self._outcome})"
        return f"Estimate(params={self.params}, status={self.status})"


@jax.tree_util.register_pytree_node_class
class HostedEstimate(Estimate):
    """An estimate whose tests run under the host driver, as its fit did."""

    _is_hosted = True
