"""Say how to rewrite a function that cannot be traced."""

import contextlib
import os
import re
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path

import jax

from jgmm.errors import JgmmError, TextColumnError, UsageError
from jgmm.execution.debugging import users_settings
from jgmm.execution.jax_private import checked_indices

_UNTRACED = (
    "Or keep it as it is, and give jit=False to IV, SMM, MinimumDistance or "
    "GMM(..., vectorized=True). A traced value is JAX's placeholder for a parameter or the data."
)
# Signs that a function has mistaken what it receives or must return.
_OF_FORM = (
    "argument|subscript|unsized|0-d|scalar|ind(ex|ices)|axis|shape|dimension|iterat|unpack|"
    "'(Row|dict|_Parameters)'"
)
_LIBRARIES = (
    str(Path(__file__).parents[2]) + os.sep,
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


@contextlib.contextmanager
def explained(role: str, advice: str) -> Iterator[None]:
    """Reword what goes wrong while the user's function is traced. `advice` is on its arguments."""
    try:
        with checked_indices(), users_settings():
            yield
    except (JgmmError, TextColumnError):
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise UsageError(_reworded(error, role, advice) + _users_line(error)) from error


def _reworded(error: Exception, role: str, advice: str) -> str:
    errors = jax.errors
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            f"{role} uses Python's if, while, and, or, min or max on a traced value. Write "
            f"jnp.where(condition, a, b), & and |, jnp.maximum or jax.lax.cond instead. {_UNTRACED}"
        )
    if isinstance(error, errors.TracerIntegerConversionError | errors.NonConcreteBooleanIndexError):
        return (
            f"{role} uses a traced value as a size, a mask or an index into a Python list. Index a "
            f"jnp array, select with jnp.where, and keep sizes as plain Python numbers. {_UNTRACED}"
        )
    if any(isinstance(each, errors.JAXTypeError) for each in (error, error.__cause__)):
        return _numpy_advice(role)
    cause = str(error).partition("\n")[0]
    remedies = {
        "out of bounds": "Positions count from 0, so the last is one less than the size.",
        "Indexer must have integer": "Convert the index, or its column, with .astype(int).",
        "Tracer|immutable": _UNTRACED,
        _OF_FORM: advice,
    }
    remedy = next((text for sign, text in remedies.items() if re.search(sign, cause)), None)
    return f"{role} failed with {type(error).__name__}: {cause}" + (f"\n{remedy}" if remedy else "")


def _users_line(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if not each.filename.startswith(_LIBRARIES)]
    if not own:
        return ""
    return f"\nIn {own[-1].filename}, line {own[-1].lineno}: {own[-1].line}"


def _numpy_advice(role: str) -> str:
    return (
        f"{role} passes a traced value to NumPy, SciPy, math or float(). Use jax.numpy throughout: "
        f"jnp.exp for np.exp, jnp.array for np.array, jax.scipy for scipy. {_UNTRACED}"
    )
