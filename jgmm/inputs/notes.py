"""Warnings on the user's input, which the result of a fit keeps."""

import contextlib
import contextvars
from collections.abc import Iterator

from jgmm.errors import warn

_collected = contextvars.ContextVar[list[str] | None]("notes", default=None)


@contextlib.contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """Collect the notes in a list, without repeats, in place of issuing them as warnings."""
    token = _collected.set(notes := list[str]())
    try:
        yield notes
    finally:
        _collected.reset(token)


def note(message: str) -> None:
    """Add a warning to the fit that is being posed or, if none collects it, warn at once."""
    if (notes := _collected.get()) is None:
        warn(message)
    elif message not in notes:
        notes.append(message)
