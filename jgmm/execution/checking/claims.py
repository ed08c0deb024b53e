"""Whether the numbers that a tuned program gives are those of the function that was written.

They are compared with the reference. A difference counts only if it is larger than rounding, which
is measured by evaluating the reference again with its roundings nudged.
"""

import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jgmm.errors import warn
from jgmm.execution.checking.reference import OutOfReach, Values, evaluate, nudged, on_host
from jgmm.execution.pytrees import is_key

# All are judgements.
_SECONDS = 2.0  # for the reference, beyond which compiling with plain JAX is the quicker
_SECONDS_WITH_NUDGES = 10.0  # more, since nudging only the inputs shows less
_NUDGED_RUNS = 8  # each has an even chance of crossing a step that rounding has crossed
_MARGIN = 16  # times what the nudges change, up to which a difference is rounding
_FLOOR = 64  # epsilons of an array's largest entry, which cancellation may leave in any other

# What the reference raises where a later JAX has changed a primitive. Plain jit then stands in.
_OF_FORM = (AttributeError, LookupError, TypeError, ValueError)

WARNING = (
    "A program that jgmm had tuned for speed gave other numbers than plain JAX does, so jgmm went "
    "on without that tuning. The results are those of plain JAX, and only speed is lost. Please "
    "report the model. To turn all tuning off, set JGMM_WITHOUT=rewrites in the environment."
)
_faults = [0]


def faults_found() -> int:
    """How many tuned programs have failed their check in this process."""
    return _faults[0]


def report_fault() -> None:
    _faults[0] += 1
    contextvars.Context().run(warn, WARNING)  # no study may hold it back as a replication's own


class Claim(NamedTuple):
    """Some numbers from a program, and the pure function and inputs that should give them too."""

    reported: Callable[[], Any]  # it may wait for the compiler, while the reference runs
    function: Callable[..., Any] | None  # None stands for the program itself, untuned
    inputs: tuple[Any, ...]


# From a way to run the program, and the arguments and constants of its first call, to a claim.
# Without arguments, the first gives the result of that call.
Check = Callable[..., Claim]
# From the result of a whole fit and its arguments to a claim. To repeat the fit would take too
# long, and rounding could send its solver another way.
Audit = Callable[..., Claim]


def all_outputs(run: Callable[..., Any], *args: object, **constants: object) -> Claim:
    """The usual `Check`, which compares all that the program gives."""
    return Claim(run, None, args)


def as_written(tree: object) -> Any:
    """Undo jgmm's rearrangements for speed, in each part of a pytree that knows how."""

    def has_one(node: object) -> bool:
        return hasattr(node, "as_written")

    return jax.tree.map(lambda x: x.as_written() if has_one(x) else x, tree, is_leaf=has_one)


def picked(array: Array | np.ndarray, index: int | slice) -> Array | np.ndarray:
    """Some entries on the first axis. NumPy takes them where it can, since JAX would compile."""
    return array[index] if is_key(array) else np.asarray(array)[index]


def numbers_in(tree: object) -> Values:
    return [on_host(leaf) for leaf in jax.tree.leaves(tree)]


class Expectation:
    """What a jitted function without tuning gives at some inputs."""

    def __init__(self, plain: jax.stages.Wrapped, leaves: Sequence[Any]) -> None:
        self._plain, self._leaves = plain, leaves
        self._closed = plain.trace(*leaves).jaxpr
        try:
            self.values = evaluate(self._closed, leaves, _SECONDS)
        except (OutOfReach, *_OF_FORM):
            self.values = numbers_in(plain(*leaves))

    @property
    def is_informative(self) -> bool:
        """Zeros and NaN would come out of many a wrong program too."""
        reals = [each for each in self.values if each.dtype.kind in "fc" and each.size]
        return not reals or any((np.isfinite(each) & (each != 0)).any() for each in reals)

    def _nudged(self) -> Iterator[Values]:
        is_in_reach = True
        for seed in range(1, 1 + _NUDGED_RUNS):
            try:
                if is_in_reach:
                    yield evaluate(self._closed, self._leaves, _SECONDS_WITH_NUDGES, seed)
                    continue
            except (OutOfReach, *_OF_FORM):
                is_in_reach = False
            move = functools.partial(_nudged_input, seed)
            yield numbers_in(self._plain(*map(move, self._leaves)))

    def is_met_by(self, found: Values) -> bool:
        noise, runs = [np.zeros(())] * len(found), self._nudged()
        while not all(map(_is_within, found, self.values, noise)):
            if (other := next(runs, None)) is None:
                return False
            noise = list(map(np.maximum, noise, map(_gap, other, self.values)))
        return True


def are_close(first: Values, second: Values) -> bool:
    return all(_is_within(a, b, np.zeros(())) for a, b in zip(first, second, strict=True))


def _nudged_input(seed: int, leaf: object) -> object:
    is_real = isinstance(dtype := getattr(leaf, "dtype", None), np.dtype) and dtype.kind == "f"
    return nudged(np.asarray(leaf), seed) if is_real else leaf


@np.errstate(all="ignore")
def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The absolute difference, which is infinite where only one of the two is a number."""
    if first.dtype.kind == "V" or first.shape != second.shape:  # the first is a slope of an integer
        return np.array(0.0 if first.shape == second.shape else np.inf)
    is_same = (first == second) | (np.isnan(first) & np.isnan(second))
    wide = np.result_type(first, float)
    gap = np.nan_to_num(abs(first.astype(wide) - second), nan=np.inf, posinf=np.inf)
    return np.where(is_same, 0, np.maximum(gap, first.dtype.kind in "iu"))


def _is_within(found: np.ndarray, expected: np.ndarray, noise: np.ndarray) -> bool:
    if not (gap := _gap(found, expected)).any():
        return True
    # Along a chaotic path, an entry that takes few values may by chance have stayed as it was.
    allowed = _MARGIN * np.maximum(noise, np.median(noise))
    if expected.dtype.kind in "fc" and found.shape == expected.shape:
        epsilon, size = np.finfo(expected.dtype).eps, np.nan_to_num(abs(expected), posinf=0)
        allowed = allowed + epsilon**0.5 * size + _FLOOR * epsilon * size.max()
    return bool((gap <= allowed).all())
