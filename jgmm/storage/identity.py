"""What makes two runs the same fit or study.

Functions are compared by the fingerprints of their traces. Those hold within one release of JAX and
of jgmm, and only if they are complete. Otherwise some of what is stored is computed again.
"""

import dataclasses
import hashlib
import json
from typing import Any

import jax
import numpy as np

from jgmm.execution.machine import device_memory
from jgmm.execution.precision import real
from jgmm.execution.programs.surroundings import source_digest
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.problems.base import ModelProblem

MODEL = "the model"


def software() -> str:
    return f"jax {jax.__version__}, jgmm {source_digest()}"


@dataclasses.dataclass(frozen=True)
class Identity:
    """Each dict is by the words for its entry. Those words are stored in files."""

    facts: dict[str, Any]
    fingerprints: dict[str, Fingerprint]  # each may include those before it

    def header(self) -> dict[str, Any]:
        return {
            "facts": json.loads(json.dumps({"the precision": np.dtype(real()).name, **self.facts})),
            "fingerprints": {name: repr(each) for name, each in self.fingerprints.items()},
            "software": software(),
            "memory": device_memory(),  # it can decide whether a program stores its shocks
        }

    @property
    def marks(self) -> dict[str, str] | None:
        """The fingerprints, if they are complete."""
        is_complete = all(each.is_complete for each in self.fingerprints.values())
        return {
            name: each.digest for name, each in self.fingerprints.items() if is_complete
        } or None

    def digest(self) -> bytes:
        return hashlib.sha256(json.dumps({**self.header(), "memory": None}).encode()).digest()

    def differences(self, stored: dict[str, Any]) -> list[str]:
        """What is known to differ. A version 1 header has only its facts to go by."""
        mine = self.header()
        found = [
            name + contrast(value, mine["facts"].get(name))
            for name, value in stored["facts"].items()
            if mine["facts"].get(name) != value
        ]
        if found or any(stored.get(name) != mine[name] for name in ("software", "memory")):
            return found
        marks = mine["fingerprints"]
        return [name for name in marks if stored["fingerprints"].get(name) != marks[name]][:1]

    def is_confirmed_by(self, stored: dict[str, Any]) -> bool:
        mine = self.header()
        is_same = all(stored.get(name) == mine[name] for name in ("software", "fingerprints"))
        return is_same and self.marks is not None


def contrast(stored: object, current: object) -> str:
    if isinstance(stored, dict) and isinstance(current, dict):
        name = next(name for name in {**stored, **current} if stored.get(name) != current.get(name))
        return f", {name}{contrast(stored.get(name), current.get(name))}"
    return f" ({stored} there, {current} here)" if len(f"{stored}{current}") < 120 else ""


def model_facts(problem: ModelProblem) -> dict[str, Any]:
    settings, space = problem.settings, problem.space
    return {
        "parameters": space.layout.names,
        "free parameters": space.layout.free_names,
        "moments": len(problem.names),
        "method": settings.method.name,
        "weighting": settings.weighting.name,
        "covariance": settings.covariance._facts(),
        "se": settings.se.name,
        "se_covariance": settings.se_covariance and settings.se_covariance._facts(),
        "small_sample": settings.small_sample,
        "solver": settings.solver._facts(),
        "starts": settings.starts,
        "bounds": [
            list(map(str, np.asarray(side).tolist())) for side in (space.lower, space.upper)
        ],
        "draws": problem.draw_counts,
        **({"penalty": problem.penalty.count} if problem.penalty else {}),
        **({"constraints": list(map(str, space.chart.constraints))} if space.chart else {}),
        **(
            {"fixed_cov": np.asarray(space.fixed_root).tolist()}
            if space.fixed_root is not None
            else {}
        ),
    }
