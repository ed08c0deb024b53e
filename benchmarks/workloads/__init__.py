"""The workloads. Each contender imports its own library, so that no process loads another's."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

# Builds the data and the model, and returns the call to time. That call returns the estimates.
Contender = Callable[[], Callable[[], np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Peer:
    build: Contender
    fits: int = 1  # in one call
    floor: float | None = None  # three quarters of the lower ratio of the two JAX releases


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    ours: Contender
    peers: dict[str, Peer]
    fits: int = 1
    comparable: Contender | None = None  # jgmm on the peers' shocks, if `ours` draws its own
    tolerance: float = 1e-5
    counts_compiling: bool = False  # whether the time is that of the first call
    takes_turns: bool = False  # with the peer, as a first call does, since both times are short


def load_jgmm() -> Any:
    import jgmm

    jgmm.set_precision("float64")
    return jgmm


def flatten(result: Any) -> np.ndarray:
    """The estimates and then their errors, with any replications first."""
    parts = [result.params, result.std_errors]
    columns = [
        each for part in parts for each in (part.values() if isinstance(part, dict) else part)
    ]
    return np.stack(columns, axis=-1)


def sandwich(jacobian: np.ndarray, whitener: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    bread = np.linalg.pinv(whitener @ jacobian) @ whitener
    return np.sqrt(np.diagonal(bread @ covariance @ bread.T))


def whitener_of(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(covariance))
