"""Errors that a compiled model raises from a callback, as optimistix does if it finds no solution.

If the user has listed such an error in `reject`, the program's result at that point is NaN, and the
solver steps back. So is the result of every program that reads it, since a comparison or an index
would otherwise turn the NaN into a number.
"""

import contextlib
import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jgmm.errors import InputError
from jgmm.execution.jax_private import CALLBACK_LOG
from jgmm.execution.pytrees import is_key

Classes = tuple[type[BaseException], ...]

# XLA passes on only the text of a traceback, in which an exception's line alone is not indented.
_RAISED = re.compile(r"^(?:[\w.<>]+\.)?_?(\w+)(?::|$)", re.MULTILINE)


class Rejected(InputError):
    """A compiled whole fit has met a rejected point. Only the host's solver can step back."""


class _Void(np.ndarray):
    """An array from a rejected point."""


def is_void(leaves: Sequence[Any]) -> bool:
    return _Void in map(type, leaves)


def results_like(shapes: object) -> object:
    """The result of a program at a rejected point, which is NaN wherever the type allows."""

    def void(shape: jax.ShapeDtypeStruct) -> Array | np.ndarray:
        if is_key(shape):
            return jax.numpy.zeros(shape.shape, shape.dtype)
        found = np.zeros(shape.shape, shape.dtype)
        return (found + np.nan if found.dtype.kind in "fc" else found)[...].view(_Void)

    return jax.tree.map(void, shapes)


def _names(kind: type) -> set[str]:
    return {kind.__name__.lstrip("_")}.union(*map(_names, type.__subclasses__(kind)))


def _is_listed(error: Exception, reject: Classes) -> bool:
    """JAX raises a `JaxRuntimeError` in its place, so that class and its bases cover them all."""
    raised = set(_RAISED.findall(str(error)))
    return issubclass(jax.errors.JaxRuntimeError, reject) or any(raised & _names(x) for x in reject)


@contextlib.contextmanager
def watching(reject: Classes) -> Iterator[None]:
    """Turn a listed error into `Rejected`, and say of any other that it could be listed."""

    def is_shown(record: logging.LogRecord) -> bool:  # JAX logs each with its whole traceback
        return not (reject and record.exc_info)

    CALLBACK_LOG.addFilter(is_shown)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # the second, on a later run
        if "error calling callback" not in str(error).lower():
            raise
        if _is_listed(error, reject):
            raise Rejected(
                "The model raised an error that is listed in reject, but outside the search, "
                "where jgmm cannot try other parameters. Exclude those values with bounds."
            ) from error
        error.add_note(
            "The model raised this while it ran. If it has no solution at some parameters, keep "
            "the search away with bounds, or give the model reject=(RuntimeError,)."
        )
        raise
    finally:
        CALLBACK_LOG.removeFilter(is_shown)
