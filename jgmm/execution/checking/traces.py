"""Check a rewrite that is made once on a trace, before any program holds it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jgmm.execution.checking.claims import Expectation, report_fault
from jgmm.execution.pytrees import is_key, is_traced
from jgmm.execution.switches import is_on
from jgmm.execution.tracing.program import Program
from jgmm.execution.tracing.staging import Staged

_MOST_ORIGINALS = 256  # whose verdicts one rewritten program keeps; a judgement


def checked(rewritten: Staged, original: Staged, *args: object) -> Staged:
    """The `rewritten` function if it gives what the `original` does, and otherwise the original.

    They are compared at `args`, with arbitrary numbers for any that is only a shape. Such numbers
    lack the zeros and the symmetry that could hide a fault.
    """
    if is_traced((rewritten, original)):  # they hold values of an outer trace, which are unknown
        return original
    verdicts = rewritten.program.ask(_verdicts)
    if original.program not in verdicts and is_on("checks"):
        if len(verdicts) == _MOST_ORIGINALS:
            del verdicts[next(iter(verdicts))]
        verdicts[original.program] = _agree(rewritten, original, args)
    return rewritten if verdicts.get(original.program, True) else original


def _verdicts(program: Program) -> dict[Program, bool]:
    return {}


def _agree(rewritten: Staged, original: Staged, args: Sequence[Any]) -> bool:
    def expectation(staged: Staged) -> Expectation:
        # Both get the same numbers, since the arguments come first.
        tree: Any
        random, tree = np.random.default_rng(0), jax.tree.structure((args, staged))
        leaves = [_arbitrary(random, each) for each in jax.tree.leaves((args, staged))]

        def flat(*leaves: object) -> object:
            inputs, function = tree.unflatten(leaves)
            return function(*inputs)

        return Expectation(jax.jit(flat), leaves)

    with jax.core.eval_context():
        expected = expectation(original)
        if not expected.is_informative:  # nothing can be shown, so the slower way is taken
            return False
        if not (agrees := expected.is_met_by(expectation(rewritten).values)):
            report_fault()
    return agrees


def _arbitrary(random: np.random.Generator, leaf: Any) -> object:
    if not isinstance(leaf, jax.ShapeDtypeStruct | jax.core.ShapedArray | jax.core.Tracer):
        return leaf
    if is_key(leaf):
        return jax.numpy.zeros(leaf.shape, leaf.dtype)
    numbers = random.uniform(0.1, 0.9, leaf.shape)
    return (numbers if np.issubdtype(leaf.dtype, np.inexact) else numbers > 0.5).astype(leaf.dtype)
