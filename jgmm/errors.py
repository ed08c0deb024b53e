"""The errors and warnings that jgmm raises."""

import contextlib
import contextvars
import difflib
import functools
import importlib
import inspect
import logging
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from numbers import Integral
from types import ModuleType
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
_OF_FIT = ("weights", "args", "missing", "devices", "progress", "checkpoint", "workers")
# What other packages call an option, and how jgmm spells it.
_ELSEWHERE = {
    **dict.fromkeys(("cluster", "clusters"), 'covariance=jgmm.Cluster("firm")'),
    **dict.fromkeys(("lags", "maxlag", "maxlags", "kernel"), "covariance=jgmm.HAC(lags=4)"),
    **dict.fromkeys(
        ("vce", "vcov", "cov_type", "robust"), "covariance=jgmm.Robust(), HAC or Cluster"
    ),
    "data": "model.fit(data)",
}


class JgmmError(Exception):
    """Base of every error from jgmm. Each also derives from the built-in that fits it.

    Example: `except jgmm.JgmmError as error: print(error)` prints the cause and the remedy.
    """


class JgmmWarning(UserWarning):
    """A fit ran, but part of its result cannot be trusted.

    Example: `warnings.simplefilter("error", jgmm.JgmmWarning)` stops a script at such a fit.
    """


class InputError(JgmmError, ValueError):
    """Data, options or start values that cannot be fitted."""


class SingularError(InputError):
    """Data on which the covariance of the moments cannot be inverted."""


class DerivativeError(InputError):
    """Data on which the moments have no finite derivative at the start."""


class FixedError(InputError):
    """A test of a parameter that the model holds fixed."""


class UnknownNameError(InputError, KeyError):
    """A column or parameter that does not exist."""

    def __str__(self) -> str:  # KeyError would print the message in quotes
        return str(self.args[0])


class UsageError(InputError, TypeError):
    """A function or an argument of the wrong form."""


class NeedsValuesError(UsageError):
    """Data that only the host can read, so that no trace can pose the problem."""


class NotApplicableError(JgmmError, ValueError):
    """A request that the theory does not cover for this fit."""


class TooLargeError(JgmmError, MemoryError):
    """A request that cannot fit in memory."""


class FileError(JgmmError, ValueError):
    """A saved file or checkpoint that is damaged, too new, or from another study."""


class StorageError(JgmmError, OSError):
    """A file that could not be read or written."""


class MissingExtraError(JgmmError, ImportError):
    """An optional dependency that is not installed."""


class ProcessError(JgmmError, RuntimeError):
    """A worker or another process has failed, or computes something else."""


def other_results(ours: str = "", theirs: str = "") -> str:
    """The message for workers that disagree with this process, given the software of each."""
    cause = (
        "They import your modules afresh, so a setting that the script has changed in one, as by "
        "model.TAX = 0.4, does not reach them. Pass it through args, or set it inside the "
        "function. The cause may also be an edit since the import, a variable that has changed "
        "since the fit that is resampled, or a function that draws its own random numbers."
    )
    if ours != theirs:
        cause = (
            f"This process has {ours}, and they have {theirs}. Install the same on both. {cause}"
        )
    return f"The workers compute other numbers than this process does. {cause}"


class TextColumnError(Exception):
    """A function read a column of text. The caller, which has its values, rewords this error."""


_held = contextvars.ContextVar[list[str] | None]("warnings", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect warnings in a list, so that a study can report those of its replications once."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)


@contextlib.contextmanager
def on_trial(what: str, fatal: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Run the user's code in a way that it was not written for, to learn something about it.

    An error is then an answer: it is logged with its traceback, and the code after the block goes
    on. A failure of a worker says nothing about the code, so it is raised, as the `fatal` ones are.
    """
    raised: tuple[type[Exception], ...] = ProcessError, *fatal
    try:
        yield
    except raised:
        raise
    except Exception:
        logging.getLogger("jgmm").info("A trial of %s raised an error.", what, exc_info=True)


def warn(message: str) -> None:
    """Issue a `JgmmWarning` that points at the user's line."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package, frame, level = os.path.dirname(__file__), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JgmmWarning, stacklevel=level)


def shown(value: object, most: int = 60) -> str:
    """The repr of a user's value, cut to fit into a message."""
    is_numpy = type(value).__module__ == "numpy" and getattr(value, "shape", None) == ()
    text = " ".join(repr(cast(Any, value).item() if is_numpy else value).split("\n"))
    return text if len(text) <= most else f"{text[: most - 3]}..."


def first_few(findings: Iterable[str], most: int = 3) -> str:
    """Join the first few findings with semicolons, and count the rest."""
    found = list(findings)
    return "; ".join(found[:most]) + f"; and {len(found) - most:,} more" * (len(found) > most)


def quoted(names: Iterable[object], most: int = 12, marks: bool = True) -> str:
    shown = [repr(str(name)) if marks else str(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that guesses which known name was meant, and one that lists them all."""
    names = [str(each) for each in known]
    by_lowercase = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1, cutoff=0.5)
    guess = f"Did you mean {by_lowercase[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Choose from {quoted(names, most=20)}."


def require_known(names: Iterable[object], known: Collection[object], complaint: str) -> None:
    """Refuse a name that is not `known`, with the `complaint`, in which {} stands for that name."""
    for name in names:
        if name not in known:
            raise UnknownNameError(f"{complaint.format(repr(name))} {suggestion(name, known)}")


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option}={value!r} is not known. {suggestion(value, choices)}")


def check_flag(option: str, value: object) -> None:
    if value not in (True, False):
        raise InputError(f"{option} must be True or False, not {value!r}.")


def check_count(option: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_callable(function: object, role: str) -> None:
    if not callable(function):
        raise UsageError(f"{role} must be a function, not {type(function).__name__}.")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def check_confidence(level: float) -> None:
    check_level(level)
    if level < 0.5:
        other = 1 - level
        warn(f"level={level} asks for a {level:.0%} interval. For {other:.0%}, pass {other:g}.")


def suggests_options(function: F) -> F:
    """Answer a misspelt keyword with the nearest real one. Takes a function or a class."""
    if isinstance(function, type):
        function.__init__ = suggests_options(function.__init__)  # type: ignore[misc]
        return cast(F, function)
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        for name in options:
            if name in _OF_FIT and name not in known and "initial_weight" in known:
                raise UsageError(
                    f"{name} is an option of the fit. Write model.fit(data, {name}=...)."
                )
            if name not in known and name in _ELSEWHERE and "covariance" in known:
                raise UsageError(f"There is no option {name!r}. Write {_ELSEWHERE[name]}.")
            if name not in known:
                raise UsageError(f"There is no option {name!r}. {suggestion(name, known)}")
        return function(*args, **options)

    return cast(F, checked)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"This needs {package}, from jgmm's {extra!r} extra. Run: pip install {package}"
        ) from error
