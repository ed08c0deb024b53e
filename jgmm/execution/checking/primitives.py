"""What JAX's common primitives compute, written in NumPy so that nothing has to be compiled.

A rule takes the primitive's inputs by position, and the parameters that it understands by keyword.
A Threefry key is held as one 64-bit integer, so an array of keys has the shape that JAX gives it.
"""

import functools
import math
import operator
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

Rule = Callable[..., Any]
Axes = tuple[int, ...]
Array = np.ndarray

_WORD = np.uint64(32)


def key_words(keys: Array) -> Array:
    """Keys as JAX's pairs of 32-bit words, on a new last axis."""
    return np.stack([keys >> _WORD, keys], axis=-1).astype(np.uint32)


def joined(high: Array, low: Array) -> Array:
    return high.astype(np.uint64) << _WORD | low.astype(np.uint64)


def _threefry(keys: Array, counters: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011)."""
    first, second = np.moveaxis(key_words(keys), -1, 0)
    schedule = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    high, low = first + (counters >> _WORD).astype(np.uint32), second + counters.astype(np.uint32)
    for number, bits in enumerate((13, 15, 26, 6, 17, 29, 16, 24) * 2 + (13, 15, 26, 6), 1):
        high = high + low
        low = (low << bits | low >> 32 - bits) ^ high
        if number % 4 == 0:
            turn = number // 4
            high, low = high + schedule[turn % 3], low + (schedule[(turn + 1) % 3] + turn)
    return high, low


def _at_each_place(keys: Array, shape: Axes) -> tuple[Array, Array]:
    places = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    return _threefry(keys.reshape(keys.shape + (1,) * len(shape)), places)


def _random_bits(keys: Array, *, bit_width: int, shape: Axes, num_streams: int = 1) -> Array:
    if num_streams != 1:
        raise NotImplementedError
    high, low = _at_each_place(keys, shape)
    return joined(high, low) if bit_width == 64 else high ^ low


def _split(keys: Array, count: int) -> Array:
    """So many new keys from each, on a new first axis."""
    return np.moveaxis(joined(*_at_each_place(keys, (count,))), -1, 0)


def _uniform(keys: Array, dtype: np.dtype) -> Array:
    """One number in [0, 1) from each key. Its digits are the key's highest random bits."""
    kind = np.finfo(dtype)
    digits = _random_bits(keys, bit_width=kind.bits, shape=()) >> kind.bits - kind.nmant
    return digits.astype(dtype) * kind.eps


def _gamma(keys: Array, shapes: Array, *, log_space: bool) -> Array:
    """The rejection sampler of Marsaglia and Tsang (2000), with keys split as JAX splits them.

    Student's t, the beta and the chi-squared are drawn from it. JAX would compile it for seconds.
    """
    dtype, given = shapes.dtype, np.ravel(shapes)
    if dtype not in (np.float32, np.float64) or not given.size or not (given > 0).all():
        raise NotImplementedError
    keys, last = _split(joined(*_at_each_place(keys, shapes.shape[keys.ndim :])).ravel(), 2)
    centre = np.where(given < 1, given + 1, given) - 1 / 3
    spread, cubes, left = 1 / 3 / np.sqrt(centre), np.ones_like(given), np.arange(given.size)
    while left.size:
        keys, for_normal, for_uniform = _split(keys, 3)
        normal, redrawn = np.zeros(left.size, dtype), np.arange(left.size)
        while redrawn.size:  # until the number to be cubed is positive
            for_normal[redrawn], used = _split(for_normal[redrawn], 2)
            signed = 2 * _uniform(used, dtype) + np.nextafter(dtype.type(-1), dtype.type(0))
            normal[redrawn] = math.sqrt(2) * _special("erfinv")(signed)
            redrawn = np.flatnonzero(1 + normal * spread[left] <= 0)
        cube = cubes[left] = (1 + normal * spread[left]) ** 3
        uniform, bound = _uniform(for_uniform, dtype), centre[left] * (1 - cube + np.log(cube))
        fails = (uniform >= 1 - 0.0331 * normal**4) & (np.log(uniform) >= normal**2 / 2 + bound)
        keys, left = keys[fails], left[fails]
    # A shape below one was raised by one, which a power of a uniform number undoes.
    logs = np.where(given < 1, np.log1p(-_uniform(last, dtype)) / given, 0)
    found = np.log(centre * cubes) + logs if log_space else centre * cubes * np.exp(logs)
    return found.reshape(shapes.shape)


def _special(name: str) -> Rule:
    def rule(*values: Array) -> Array:
        from scipy import special

        return getattr(special, name)(*values)

    return rule


def _divided(left: Array, right: Array) -> Array:
    is_whole = left.dtype.kind in "iu"  # JAX rounds their quotient towards zero
    return (left - np.fmod(left, right)) // right if is_whole else left / right


def _converted(value: Array, *, new_dtype: np.dtype) -> Array:
    if value.dtype.kind == "f" and new_dtype.kind in "iu":  # XLA saturates, and NumPy wraps round
        limits = np.iinfo(new_dtype)
        value = np.clip(np.nan_to_num(value), limits.min, limits.max)
    return (value.real if value.dtype.kind != new_dtype.kind else value).astype(new_dtype)


def _reinterpreted(value: Array, *, new_dtype: np.dtype) -> Array:
    if value.dtype.itemsize != new_dtype.itemsize:
        raise NotImplementedError
    return np.asarray(value).view(new_dtype)


def _shifted_right(value: Array, bits: Array) -> Array:
    unsigned = np.dtype(f"u{value.dtype.itemsize}")
    return value.astype(unsigned) >> bits.astype(unsigned)


def _selected(which: Array, *cases: Array) -> Array:
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    return np.choose(which, cases, mode="clip")


def _broadcasting(before: Axes, *, shape: Axes, broadcast_dimensions: Axes) -> Rule:
    sizes, order = [1] * len(shape), tuple(np.argsort(broadcast_dimensions))
    for axis, size in zip(broadcast_dimensions, before, strict=True):
        sizes[axis] = size
    is_in_order = order == tuple(range(len(order)))
    if is_in_order and tuple(sizes) == tuple(shape):
        return operator.methodcaller("reshape", shape)

    def rule(value: Array) -> Array:
        found = np.empty(shape, value.dtype)
        found[...] = (value if is_in_order else value.transpose(order)).reshape(sizes)
        return found

    return rule


def _slicing(before: Axes, *, start_indices: Axes, limit_indices: Axes, strides: Any) -> Rule:
    steps = strides or [1] * len(before)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _squeezing(before: Axes, *, dimensions: Axes) -> Rule:
    shape = tuple(size for axis, size in enumerate(before) if axis not in dimensions)
    return operator.methodcaller("reshape", shape)


def _window(value: Array, starts: Sequence[Array], sizes: Axes) -> tuple[slice, ...]:
    """JAX moves a window that overhangs an array back inside it."""
    firsts = (
        min(max(int(start), 0), length - size)
        for start, length, size in zip(starts, value.shape, sizes, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _updated(value: Array, update: Array, *starts: Array) -> Array:
    found = np.array(value)
    found[_window(value, starts, update.shape)] = update
    return found


def _padded(value: Array, filler: Array, *, padding_config: Sequence[Axes]) -> Array:
    for axis, (before, after, between) in enumerate(padding_config):
        count = value.shape[axis]
        length = before + after + count + between * max(count - 1, 0)
        places = before + (between + 1) * np.arange(count)
        is_kept = (places >= 0) & (places < length)
        found = np.full((*value.shape[:axis], length, *value.shape[axis + 1 :]), filler)
        np.moveaxis(found, axis, 0)[places[is_kept]] = np.moveaxis(value, axis, 0)[is_kept]
        value = found
    return value


def _places(
    operand: Array, indices: Array, numbers: Any, window: Sequence[int]
) -> tuple[tuple[Array, ...], Array]:
    """Where in the operand a gather or a scatter finds each entry, and whether that is inside it.

    `window` has the sizes of those axes of the operand that are taken in slices.
    """
    window_axes, collapsed, indexed, batched, batched_indices = numbers
    rank = indices.ndim - 1 + len(window_axes)
    batch_axes = [axis for axis in range(rank) if axis not in window_axes]
    sliced = [axis for axis in range(operand.ndim) if axis not in (*collapsed, *batched)]

    def along(axis: int, size: int) -> Array:
        return np.arange(size).reshape([size if each == axis else 1 for each in range(rank)])

    places, is_inside = [], np.ones((), bool)
    for axis, length in enumerate(operand.shape):
        place, size = np.zeros((1,) * rank, int), 1
        if axis in sliced:
            size = window[sliced.index(axis)]
            place = along(window_axes[sliced.index(axis)], size)
        elif axis in batched:
            own = batched_indices[batched.index(axis)]
            place = along(batch_axes[own], indices.shape[own])
        if axis in indexed:
            start = np.expand_dims(indices[..., indexed.index(axis)].astype(int), window_axes)
            is_inside = is_inside & (start >= 0) & (start <= length - size)
            place = place + np.clip(start, 0, length - size)
        places.append(place)
    batch = np.expand_dims(np.zeros(indices.shape[:-1], bool), window_axes)
    *places, is_inside, _ = np.broadcast_arrays(*places, is_inside, batch)
    return tuple(places), is_inside


def _gathered(
    operand: Array,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Axes,
    mode: lax.GatherScatterMode,
    fill_value: Any,
) -> Array:
    gone = (*dimension_numbers.collapsed_slice_dims, *dimension_numbers.operand_batching_dims)
    window = [size for axis, size in enumerate(slice_sizes) if axis not in gone]
    places, is_inside = _places(operand, indices, dimension_numbers, window)
    if mode is lax.GatherScatterMode.FILL_OR_DROP:
        return np.where(is_inside, operand[places], np.asarray(fill_value, operand.dtype))
    return operand[places]


def _scattered(
    combine: Callable[[Array, tuple[Array, ...], Array], None],
    operand: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: lax.GatherScatterMode,
    update_jaxpr: Any,
) -> Array:
    if combine is np.ndarray.__setitem__ and update_jaxpr is not None:  # as from `.at[].apply`
        raise NotImplementedError
    window = [updates.shape[axis] for axis in dimension_numbers.update_window_dims]
    places, is_inside = _places(operand, indices, dimension_numbers, window)
    found, is_kept = np.array(operand), is_inside | (mode is lax.GatherScatterMode.CLIP)
    combine(found, tuple(each[is_kept] for each in places), np.asarray(updates)[is_kept])
    return found


def _product(left: Array, right: Array, *, dimension_numbers: tuple[Any, Any]) -> Array:
    summed, shared = dimension_numbers
    first = string.ascii_lowercase[: left.ndim]
    second = list(string.ascii_uppercase[: right.ndim])
    for mine, theirs in zip((*summed[0], *shared[0]), (*summed[1], *shared[1]), strict=True):
        second[theirs] = first[mine]
    own = [name for axis, name in enumerate(first) if axis not in (*summed[0], *shared[0])]
    kept = [*(first[axis] for axis in shared[0]), *own, *filter(str.isupper, second)]
    return np.einsum(f"{first},{''.join(second)}->{''.join(kept)}", left, right)


def _reduced(function: np.ufunc) -> Rule:
    return lambda value, *, axes: function.reduce(value, tuple(axes))


def _accumulated(function: np.ufunc) -> Rule:
    def rule(value: Array, *, axis: int, reverse: bool) -> Array:
        flipped = (axis,) * reverse
        return np.flip(function.accumulate(np.flip(value, flipped), axis), flipped)

    return rule


def _sorted(*values: Array, dimension: int, num_keys: int, is_stable: bool) -> list[Array]:
    order = np.lexsort(values[:num_keys][::-1], dimension)
    return [np.take_along_axis(each, order, dimension) for each in values]


def _lu(matrices: Array) -> list[Array]:
    """Elimination with partial pivoting: both factors in one matrix, the swaps, and the order."""
    *batch, rows, columns = matrices.shape
    factors = np.array(matrices).reshape(-1, rows, columns)
    each, order = np.arange(len(factors)), np.tile(np.arange(rows), (len(factors), 1))
    swaps = np.zeros((len(factors), min(rows, columns)), int)
    for at in range(min(rows, columns)):
        swaps[:, at] = pivot = at + abs(factors[:, at:, at]).argmax(axis=1)
        for array in (factors, order):
            array[each, at], array[each, pivot] = array[each, pivot], array[each, at]
        corner = factors[:, at, at, None]
        factors[:, at + 1 :, at] /= np.where(corner == 0, 1, corner)
        below, beside = factors[:, at + 1 :, at, None], factors[:, at, None, at + 1 :]
        factors[:, at + 1 :, at + 1 :] -= below * beside
    return [x.reshape(*batch, *x.shape[1:]) for x in (factors, swaps, order)]


def _triangular_solve(
    matrix: Array, sides: Array, *, left_side: bool, lower: bool, transpose_a: bool,
    unit_diagonal: bool,
) -> Array:  # fmt: skip
    if transpose_a == left_side:
        matrix, lower = matrix.mT, not lower
    found, count = np.array(sides if left_side else sides.mT), matrix.shape[-1]
    for row in range(count) if lower else reversed(range(count)):
        known = slice(row) if lower else slice(row + 1, None)
        found[..., row, :] -= (matrix[..., row, known, None] * found[..., known, :]).sum(axis=-2)
        found[..., row, :] /= 1 if unit_diagonal else matrix[..., row, row, None]
    return found if left_side else found.mT


_UFUNCS = """abs acos acosh add asin asinh atan atan2 atanh cbrt ceil conj cos cosh exp exp2 expm1
floor log log1p nextafter pow sign sin sinh sqrt square tan tanh""".split()
_RENAMED = """add_any:add and:bitwise_and eq:equal ge:greater_equal gt:greater is_finite:isfinite
le:less_equal le_to:less_equal lt:less lt_to:less max:maximum min:minimum mul:multiply ne:not_equal
neg:negative not:invert or:bitwise_or rem:fmod shift_left:left_shift sub:subtract
xor:bitwise_xor""".split()
_SPECIAL = """digamma:digamma erf:erf erf_inv:erfinv erfc:erfc lgamma:gammaln
logistic:expit""".split()
_REDUCERS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}

# Half of the equations in a simulator's loop are these. Each takes the shape of the input and the
# parameters, and makes a rule, so that the turns of a long loop do not work that out again.
MAKERS: dict[str, Callable[..., Rule]] = {
    "broadcast_in_dim": _broadcasting,
    "slice": _slicing,
    "squeeze": _squeezing,
}
RULES: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _UFUNCS},
    **{name: getattr(np, other) for name, other in (each.split(":") for each in _RENAMED)},
    **{name: _special(other) for name, other in (each.split(":") for each in _SPECIAL)},
    **{f"reduce_{name}": _reduced(function) for name, function in _REDUCERS.items()},
    **{f"cum{name}": _accumulated(function) for name, function in _REDUCERS.items()},
    "argmax": lambda value, *, axes, index_dtype: value.argmax(*axes),
    "argmin": lambda value, *, axes, index_dtype: value.argmin(*axes),
    "bitcast_convert_type": _reinterpreted,
    "cholesky": np.linalg.cholesky,
    "clamp": lambda low, value, high: np.minimum(np.maximum(value, low), high),
    "concatenate": lambda *values, dimension: np.concatenate(values, dimension),
    "convert_element_type": _converted,
    "copy": lambda value: value,
    "div": _divided,
    "dot_general": _product,
    "dynamic_slice": lambda value, *at, slice_sizes: value[_window(value, at, slice_sizes)],
    "dynamic_update_slice": _updated,
    "gather": _gathered,
    "integer_pow": lambda value, *, y: value**y,
    "iota": lambda *, dtype, shape, dimension: np.indices(shape)[dimension],
    "lu": _lu,
    "one_minus_square": lambda value: (1 - value) * (1 + value),
    "optimization_barrier": lambda *values: values,
    "pad": _padded,
    "polynomial": lambda x, *terms: functools.reduce(lambda a, b: a * x + b, terms[::-1], 0 * x),
    "random_bits": _random_bits,
    "random_fold_in": lambda keys, numbers: joined(*_threefry(keys, numbers.astype(np.uint64))),
    "random_gamma": _gamma,
    "random_split": lambda keys, *, shape: joined(*_at_each_place(keys, shape)),
    "random_unwrap": key_words,
    "random_wrap": lambda words, *, impl: joined(words[..., 0], words[..., 1]),
    "reduce_and": _reduced(np.bitwise_and),
    "reduce_or": _reduced(np.bitwise_or),
    "reshape": lambda value, *, new_sizes: value.reshape(new_sizes),
    "rev": lambda value, *, dimensions: np.flip(value, dimensions),
    "round": lambda value, *, rounding_method: (
        np.rint(value) if rounding_method else np.trunc(value + np.copysign(0.5, value))
    ),
    "rsqrt": lambda value: 1 / np.sqrt(value),
    "scatter": functools.partial(_scattered, np.ndarray.__setitem__),
    "scatter-add": functools.partial(_scattered, np.add.at),
    "select_n": _selected,
    "shift_right_logical": _shifted_right,
    "sort": _sorted,
    "split": lambda value, *, sizes, axis: np.split(value, np.cumsum(sizes)[:-1], axis),
    "stack": lambda *values, axis: np.stack(values, axis),
    "stop_gradient": lambda value: value,
    "tile": lambda value, *, reps: np.tile(value, reps),
    "transpose": lambda value, *, permutation: value.transpose(permutation),
    "triangular_solve": _triangular_solve,
    "unstack": lambda value, *, axis: list(np.moveaxis(value, axis, 0)),
}
