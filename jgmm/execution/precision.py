"""The working precision, which follows JAX's global switch. Importing jgmm leaves it alone."""

from typing import Any

import jax
import numpy as np

from jgmm.errors import InputError, check_choice
from jgmm.execution.machine import platform

_float32_chosen = False
_EPSILONS = {kind: float(np.finfo(kind).eps) for kind in (np.float32, np.float64)}


def set_precision(precision: str) -> None:
    """Choose "float64" (advised) or "float32" for the whole process, before making any array.

    Example: `jgmm.set_precision("float64")`, which is JAX's own `jax_enable_x64` switch.
    """
    global _float32_chosen
    check_choice("precision", precision, ("float64", "float32"))
    jax.config.update("jax_enable_x64", precision == "float64")
    _float32_chosen = precision == "float32"


def require_precision() -> None:
    if jax.enable_x64.value and platform() == "tpu":
        raise InputError(
            'A TPU has no float64. Call jgmm.set_precision("float32") at the top of your program, '
            'or fit in float64 on the CPU, within `with jax.default_device("cpu"):`.'
        )
    if not jax.enable_x64.value and not _float32_chosen:
        raise InputError(
            "JAX is in float32, its default, which is too coarse for most estimates. Put "
            'jgmm.set_precision("float64") at the top of your program. A worker process, as in '
            "joblib, has its own setting, so call it inside the job too. To accept float32, as on "
            'a TPU, call jgmm.set_precision("float32").'
        )


def real() -> Any:
    return np.float64 if jax.enable_x64.value else np.float32


def integer() -> type[np.signedinteger]:
    return np.int64 if jax.enable_x64.value else np.int32


def epsilon(power: float = 1.0) -> float:
    """A power of the machine epsilon. Every tolerance is one, so that it follows the precision."""
    return _EPSILONS[real()] ** power


# The tolerances that several packages share. Each is relative to the size of the terms that made a
# number. Their powers are judgements, since nothing bounds the rounding in a user's function.


def rounding_margin() -> float:
    """The most error that rounding is blamed for: half of the digits, or 1e-8 in float64."""
    return epsilon(0.5)


def rank_tolerance() -> float:
    """What is left after cancellation is too little to divide by: 2e-12 in float64."""
    return epsilon(0.75)


def zero_tolerance() -> float:
    """What is left after cancellation is taken as an exact zero: 3e-13 in float64."""
    return epsilon(0.8)


def identification_tolerance() -> float:
    """What is left of a column of scaled slopes identifies no parameter: 4e-11 in float64."""
    return epsilon(2 / 3)
