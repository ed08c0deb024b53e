"""Run a batch of fits side by side, in which those that have finished do no more costly work.

Under `vmap` a loop runs for every member of a batch until the slowest has ended, and a branch runs
both of its sides. A few slow fits then cost as much as if all were slow. Here the batch's loops and
branches know which members are *active*. Their cheap work still runs on all members. Their costly
work, which goes through rows, draws or periods, runs on blocks of the active members alone. A block
that leaves the device idle takes as long as one that fills it, so a small batch is never divided.

This reads the trace of one member, so it serves every solver and method alike. Each member takes
exactly the steps that it would take alone.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jgmm.execution.machine import device_cores
from jgmm.execution.tracing.equations import bind, counts_of_scan, equations, name_of

# All are judgements of speed.
_FILLS_A_CORE = 2**13  # numbers in an operation, from which it takes longer than its launch
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 64  # in a batch that is divided
_SHORTEST_AXIS = 16  # that can count as one of rows, draws or periods

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # with the parameter that is the callee


class _Value(NamedTuple):
    array: Any
    varies: bool  # whether it has a first axis for the members


def side_by_side(function: Callable[[list[Array]], Any], arrays: list[Array]) -> Any:
    """Give what `jax.vmap(function)(arrays)` gives."""
    specimens = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype, weak_type=x.weak_type) for x in arrays]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(specimens)
    if not all(name_of(each.primitive) for each in equations(closed.jaxpr)):
        # A library's own operation, as in diffrax, may rely on what `vmap` leaves unbatched.
        return jax.vmap(function)(arrays)
    batch = _Batch(len(arrays[0]), max(_longest_axis(closed.jaxpr.eqns) // 2, _SHORTEST_AXIS))
    found = batch.run(closed, [_Value(each, True) for each in arrays], None)
    return jax.tree.unflatten(jax.tree.structure(shapes), batch.spread(found))


def _within(steps: Sequence[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """List these equations and all that they contain."""
    inner = (jaxpr for each in steps for jaxpr in core.jaxprs_in_params(each.params))
    return [*steps, *(each for jaxpr in inner for each in equations(jaxpr))]


def _longest_axis(steps: Sequence[core.JaxprEqn]) -> int:
    """Give the longest axis of an array, or the most turns of a scan."""
    longest = 0
    for each in _within(steps):
        axes = (n for x in (*each.invars, *each.outvars) for n in getattr(x.aval, "shape", ()))
        turns = each.params["length"] if name_of(each.primitive) == "scan" else 0
        longest = max(longest, turns, *axes)
    return longest


def _load(steps: Sequence[core.JaxprEqn]) -> np.ndarray:
    """Count the operations that run and the numbers that they handle, in every turn of a scan."""
    total = np.zeros(2)
    for each in steps:
        turns = each.params["length"] if name_of(each.primitive) == "scan" else 1
        inner = [turns * _load(jaxpr.eqns) for jaxpr in core.jaxprs_in_params(each.params)]
        sizes = (getattr(x.aval, "size", 0) for x in (*each.invars, *each.outvars))
        total += sum(inner) if inner else (1, max(sizes, default=0))
    return total


def _has_loop(steps: Sequence[core.JaxprEqn]) -> bool:
    return any(name_of(each.primitive) == "while" for each in _within(steps))


def _varying_outputs(jaxpr: core.Jaxpr, flags: Sequence[bool]) -> list[bool]:
    """Say which outputs may depend on the inputs that are flagged."""
    varying = {each for each, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for step in jaxpr.eqns:
        if any(isinstance(each, core.Var) and each in varying for each in step.invars):
            varying.update(step.outvars)
    return [isinstance(each, core.Var) and each in varying for each in jaxpr.outvars]


def _parts_of_loop(step: core.JaxprEqn, inputs: list[Any]) -> tuple[list[Any], ...]:
    """Split a loop's inputs into the constants of its test, those of its body, and its state."""
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def _ends_unevenly(loop: core.JaxprEqn, flags: list[bool]) -> bool:
    """Say whether members may take different numbers of turns, if the flagged inputs vary."""
    of_test, of_body, state = _parts_of_loop(loop, flags)
    for _ in range(len(state)):
        after = _varying_outputs(loop.params["body_jaxpr"].jaxpr, of_body + state)
        if state == (state := [a or b for a, b in zip(state, after, strict=True)]):
            break
    return _varying_outputs(loop.params["cond_jaxpr"].jaxpr, of_test + state)[0]


def _chosen(flags: Array, if_true: Array, if_false: Array) -> Array:
    """Choose by flags that go with the leading axes."""
    whole = lax.broadcast_in_dim(flags, if_true.shape, tuple(range(flags.ndim)))
    return lax.select(whole, if_true, if_false)


def _varying(arrays: Sequence[Array]) -> list[_Value]:
    return [_Value(each, True) for each in arrays]


class _Batch:
    """It runs traces for `size` members. An equation with an axis of `long_axis` is costly.

    The argument `active` flags the members whose results matter, of whom there is at least one. It
    is None outside all loops and branches.
    """

    def __init__(self, size: int, long_axis: int) -> None:
        self._size, self._long_axis = size, long_axis

    def spread(self, values: Sequence[_Value]) -> list[Array]:
        return [x.array if x.varies else lax.broadcast(x.array, (self._size,)) for x in values]

    def _is_costly(self, step: core.JaxprEqn) -> bool:
        return _longest_axis([step]) >= self._long_axis

    def _holds(self, steps: Sequence[core.JaxprEqn], names: tuple[str, ...]) -> bool:
        return any(name_of(x.primitive) in names and self._is_costly(x) for x in _within(steps))

    def _rule(
        self, step: core.JaxprEqn, flags: list[bool], active: Array | None
    ) -> Callable[..., list[_Value]] | None:
        """Give the method that runs an equation in which members part ways, or None for others."""
        name = name_of(step.primitive)
        if name == "while":
            is_uneven = self._is_costly(step) and _ends_unevenly(step, flags)
            body = step.params["body_jaxpr"].jaxpr.eqns
            return self._loop if is_uneven or self._holds(body, ("while",)) else None
        if name == "scan":
            return self._scan if counts_of_scan(step) and self._holds([step], ("while",)) else None
        if name != "cond" and name not in _CALLS:
            return None
        if not self._holds([step], ("while",) if active is None else ("while", "cond")):
            return None
        return self._branches if name == "cond" else self._call

    def run(self, closed: Any, inputs: Sequence[_Value], active: Array | None) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [_Value(each, False) for each in getattr(closed, "consts", ())]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
        last_use = {id(x): at for at, step in enumerate(jaxpr.eqns) for x in step.invars}
        last_use |= dict.fromkeys(map(id, jaxpr.outvars), len(jaxpr.eqns))
        waiting: dict[int, core.JaxprEqn] = {}  # by place; each of their outputs varies

        def catch_up() -> None:
            costly = [at for at, x in waiting.items() if active is not None and self._is_costly(x)]
            first, last = (costly[0], costly[-1]) if costly else (np.inf, np.inf)
            for side in (-1, 0, 1):  # what comes before the costly work, that work, and the rest
                part = {at: x for at, x in waiting.items() if (at > last) - (at < first) == side}
                made = (each for step in part.values() for each in step.outvars)
                outputs = [x for x in made if last_use.get(id(x), -1) > max(part)]
                if outputs or any(step.effects for step in part.values()):
                    found = self._straight([*part.values()], known, outputs, active, side == 0)
                    known.update(zip(outputs, _varying(found), strict=True))
            waiting.clear()

        for at, step in enumerate(jaxpr.eqns):
            flags = [_varies(known, each) for each in step.invars]
            if not any(flags):
                shared = bind(step, [_read(known, each).array for each in step.invars])
                known.update(zip(step.outvars, (_Value(x, False) for x in shared), strict=True))
            elif rule := self._rule(step, flags, active):
                catch_up()
                found = rule(step, [_read(known, each) for each in step.invars], active)
                known.update(zip(step.outvars, found, strict=True))
            else:
                waiting[at] = step
        catch_up()
        return [_read(known, each) for each in jaxpr.outvars]

    def _call(
        self, step: core.JaxprEqn, inputs: list[_Value], active: Array | None
    ) -> list[_Value]:
        with step.ctx.manager:
            return self.run(step.params[_CALLS[step.primitive.name]], inputs, active)

    def _loop(
        self, step: core.JaxprEqn, inputs: list[_Value], active: Array | None
    ) -> list[_Value]:
        """A loop that a member has batched itself, as over starts, has a test for each lane."""
        of_test, of_body, first = _parts_of_loop(step, inputs)

        def tested(state: list[Array], among: Array | None) -> tuple[Array, list[Array]]:
            found = self.run(step.params["cond_jaxpr"], of_test + _varying(state), among)
            (lanes,) = self.spread(found)
            return lanes if among is None else _chosen(among, lanes, jnp.zeros_like(lanes)), state

        def turn(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            lanes, old = carry
            running = lanes.reshape(self._size, -1).any(axis=1)
            new = self.spread(self.run(step.params["body_jaxpr"], of_body + _varying(old), running))
            return tested(list(map(functools.partial(_chosen, lanes), new, old)), running)

        begun = tested(self.spread(first), active)
        return _varying(lax.while_loop(lambda carry: carry[0].any(), turn, begun)[1])

    def _scan(
        self, step: core.JaxprEqn, inputs: list[_Value], active: Array | None
    ) -> list[_Value]:
        fixed, carried = counts_of_scan(step) or (0, 0)
        items, options = inputs[fixed + carried :], step.params

        def turn(state: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
            own = [_Value(x, item.varies) for x, item in zip(entries, items, strict=True)]
            given = inputs[:fixed] + _varying(state) + own
            found = self.spread(self.run(options["jaxpr"], given, active))
            return found[:carried], found[carried:]

        by_turn = [x.array.swapaxes(0, 1) if x.varies else x.array for x in items]
        first = self.spread(inputs[fixed : fixed + carried])
        state, stacked = lax.scan(turn, first, by_turn, options["length"], options["reverse"])
        return _varying([*state, *(each.swapaxes(0, 1) for each in stacked)])

    def _branches(
        self, step: core.JaxprEqn, inputs: list[_Value], active: Array | None
    ) -> list[_Value]:
        def taken(branch: core.ClosedJaxpr, takes: Array, others: list[Array]) -> list[Array]:
            own = self.spread(self.run(branch, inputs[1:], takes))
            return list(map(functools.partial(_chosen, takes), own, others))

        (index,), found = self.spread(inputs[:1]), self._zeros(step.outvars)
        for place, branch in enumerate(step.params["branches"]):
            takes = (index == place) & (True if active is None else active)
            run = functools.partial(taken, branch, takes)
            # With no active member a loop might run on meaningless numbers, and never end.
            may_hang = _has_loop(branch.jaxpr.eqns)
            found = lax.cond(takes.any(), run, list, found) if may_hang else run(found)
        return _varying(found)

    def _zeros(self, variables: Sequence[Any]) -> list[Array]:
        return [jnp.zeros((self._size, *x.aval.shape), x.aval.dtype) for x in variables]

    def _straight(
        self,
        steps: list[core.JaxprEqn],
        known: dict[core.Var, _Value],
        outputs: list[core.Var],
        active: Array | None,
        is_costly: bool,
    ) -> list[Array]:
        """Run equations that are alike for all members, and give their `outputs`."""
        read = (x for step in steps for x in step.invars if isinstance(x, core.Var))
        inputs = [x for x in dict.fromkeys(read) if x in known and known[x].varies]
        arrays = [known[each].array for each in inputs]

        @jax.vmap
        def of_members(own: list[Array]) -> list[Array]:
            local = known | dict(zip(inputs, _varying(own), strict=True))
            for step in steps:
                found = bind(step, [_read(local, each).array for each in step.invars])
                local.update(zip(step.outvars, _varying(found), strict=True))
            return [local[each].array for each in outputs]

        if active is None:
            return of_members(arrays)
        if not is_costly or (width := self._width(steps)) == self._size:
            if not _has_loop(steps):
                return of_members(arrays)
            # An idle member repeats an active one, since a loop might never end on its own numbers.
            places = jnp.where(active, jnp.arange(self._size), active.argmax())
            return of_members([each[places] for each in arrays])
        length, count = self._size + -self._size % width, active.sum(dtype=np.int32)
        (order,) = jnp.nonzero(active, size=length, fill_value=active.argmax())

        def block(number: Array, found: list[Array]) -> list[Array]:
            places = lax.dynamic_slice_in_dim(order, number * width, width)
            new = of_members([each[places] for each in arrays])
            return [x.at[places].set(own) for x, own in zip(found, new, strict=True)]

        return lax.fori_loop(np.int32(0), -(-count // width), block, self._zeros(outputs))

    def _width(self, steps: Sequence[core.JaxprEqn]) -> int:
        """Say how many members a block holds. All blocks are alike, so the work compiles once."""
        operations, numbers = _load(steps)
        blocks = self._size * numbers / max(operations, 1) / (_FILLS_A_CORE * device_cores())
        if blocks < _FEWEST_BLOCKS:
            return self._size
        return -(-self._size // int(min(blocks, _MOST_BLOCKS)))


def _varies(known: dict[core.Var, _Value], atom: core.Var | core.Literal) -> bool:
    """A variable that is not yet known is an output of an equation that waits, and so varies."""
    return isinstance(atom, core.Var) and (atom not in known or known[atom].varies)


def _read(known: dict[core.Var, _Value], atom: core.Var | core.Literal) -> _Value:
    return _Value(atom.val, False) if isinstance(atom, core.Literal) else known[atom]
