"""What makes two runs the same study.

Functions cannot be stored, and their traces change between releases. So they are compared by the
numbers written in them and by what they compute for the first replications.
"""

import dataclasses
import hashlib
import json
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jgmm.estimation.problem import Problem
from jgmm.inputs import jaxprs
from jgmm.inputs.staging import Staged
from jgmm.numerics.floats import epsilon, real
from jgmm.solvers.specs import Optax
from jgmm.studies.records import Form

MODEL, PROCESS = "the model", "the data-generating process"


@dataclasses.dataclass(frozen=True)
class Identity:
    """Each dict is by the words for its entry. Those words are stored in files."""

    facts: dict[str, Any]  # compared exactly
    digests: dict[str, str]  # compared only under the same JAX
    probes: dict[str, np.ndarray]  # compared up to rounding

    def header(self) -> dict[str, Any]:
        facts = {"the precision": np.dtype(real()).name, **self.facts}
        return json.loads(
            json.dumps({"facts": facts, "digests": self.digests, "jax": jax.__version__})
        )

    def digest(self) -> bytes:
        return hashlib.sha256(json.dumps([self.header()["facts"], self.digests]).encode()).digest()

    def differences(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[str]:
        stored, facts = header["facts"], self.header()["facts"]
        found = [
            name + _contrast(value, facts.get(name))
            for name, value in stored.items()
            if facts.get(name) != value
        ]
        if found:  # these would change everything below as well
            return found
        changed = {
            name for name, probe in arrays.items() if not _is_close(probe, self.probes.get(name))
        }
        if header["jax"] == jax.__version__:
            changed |= {
                name for name, each in header["digests"].items() if self.digests.get(name) != each
            }
        return [PROCESS] if PROCESS in changed else sorted(changed)


def _contrast(stored: Any, current: Any) -> str:
    if isinstance(stored, dict) and isinstance(current, dict):
        name = next(name for name in {**stored, **current} if stored.get(name) != current.get(name))
        return f", {name}{_contrast(stored.get(name), current.get(name))}"
    return f" ({stored} there, {current} here)" if len(f"{stored}{current}") < 160 else ""


def _is_close(stored: np.ndarray, current: np.ndarray | None) -> bool:
    if current is None or stored.shape != current.shape:
        return False
    return bool(np.allclose(stored, current, rtol=epsilon(0.33), atol=0, equal_nan=True))


def model_facts(problem: Problem, form: Form) -> dict[str, Any]:
    settings, space, solver = problem.settings, problem.space, problem.settings.solver
    options = {
        name: each
        for name, each in vars(solver).items()
        if name != "optimizer" or not isinstance(solver, Optax)
    }
    plan = getattr(problem, "plan", None)
    return {
        "parameters": space.layout.names,
        "free parameters": space.layout.free_names,
        "moments": len(problem.names),
        "method": settings.method,
        "weighting": settings.weighting,
        "covariance": _spec_facts(settings.covariance),
        "se": settings.se,
        "se_covariance": _spec_facts(settings.se_covariance),
        "small_sample": settings.small_sample,
        "solver": {"kind": type(solver).__name__, **options},
        "starts": settings.starts,
        "bounds": [
            list(map(str, np.asarray(side).tolist())) for side in (space.lower, space.upper)
        ],
        "draws": plan and [plan.draws, plan.covariance_draws],
        "collected values": form.collected_names,
    }


def _spec_facts(spec: Any) -> Any:
    return {"kind": type(spec).__name__, **vars(spec)} if dataclasses.is_dataclass(spec) else spec


def data_digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(str(np.shape(leaf)).encode())
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()


def numbers_digest(tree: Any) -> str:
    """Of the real numbers written in the staged functions of `tree`, in whatever order."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda each: isinstance(each, Staged))
    numbers = {
        number
        for node in nodes
        if isinstance(node, Staged)
        for number in jaxprs.real_literals(node.program.jaxpr)
    }
    return hashlib.sha256(repr(sorted(numbers - {"0.0", "1.0"})).encode()).hexdigest()


def sketch(arrays: Iterable[Any]) -> np.ndarray:
    """A few numbers for each array, which any real change to it would move."""
    numbers = []
    for array in arrays:
        flat = np.nan_to_num(np.asarray(array, float).ravel(), posinf=0, neginf=0)
        ramp = np.linspace(1, 2, flat.size)
        numbers += [flat.size, np.maximum(flat, 0) @ ramp, np.minimum(flat, 0) @ ramp, flat.std()]
    return np.array(numbers)
