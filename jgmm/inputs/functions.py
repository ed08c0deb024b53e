"""Trace the user's functions, and say how to rewrite one that cannot be traced."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jgmm.errors import JgmmError, UsageError
from jgmm.inputs.columns import dtype_for
from jgmm.inputs.snapshot import ByValue
from jgmm.inputs.staging import Staged, stage
from jgmm.inputs.structure import Structure, flatten
from jgmm.inputs.table import Table, TextColumnError
from jgmm.numerics.floats import real
from jgmm.numerics.pytrees import pytree, specimen, static

_ORDER = (
    'The arguments are the parameters (shaped like start, so p["a"] for a dict), the row and any '
    "args; instruments take the row alone."
)
ONE_ROW = (
    "It receives one row, so each column is a single number or that row's own vector, and it "
    "returns that row's values. Take out anything that spans rows (.mean(), len, [:, None], "
    "axis=1, lags): jgmm does the averaging, and lags belong in columns of their own."
)


def require_callable(function: Any, role: str) -> None:
    if not callable(function):
        raise UsageError(f"{role} must be a function, not {type(function).__name__}.")


def checked_indices() -> Any:
    """A context in which x[7] past the end is an error, where JAX would read the last entry."""
    from jax._src import config  # the public switch is global, and this one is for this thread

    return getattr(config, "check_static_indices", contextlib.nullcontext)(True)


@contextlib.contextmanager
def explained(role: str, advice: str) -> Iterator[None]:
    """Reword what goes wrong while the user's function is traced."""
    try:
        with checked_indices():
            yield
    except (JgmmError, TextColumnError):
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise UsageError(
            f"{role} uses Python's if, while, and, or, min or max on a traced value. Write "
            "jnp.where(condition, a, b), & and |, jnp.maximum or jax.lax.cond instead."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise UsageError(_numpy_advice(role)) from error
    except (
        jax.errors.TracerIntegerConversionError,
        jax.errors.NonConcreteBooleanIndexError,
    ) as error:
        raise UsageError(
            f"{role} uses a traced value as a size, a mask or an index into a Python list. Index a "
            "jnp array, select with jnp.where, and keep sizes as plain Python numbers."
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise UsageError(_numpy_advice(role)) from error
        cause = str(error).partition("\n")[0]
        if "out of bounds" in cause:
            advice = "Positions count from 0, so the last is one less than the size."
        raise UsageError(f"{role} failed with {type(error).__name__}: {cause}\n{advice}") from error


def _numpy_advice(role: str) -> str:
    return (
        f"{role} passes a traced value to NumPy, SciPy, math or float(). Use jax.numpy throughout: "
        "jnp.exp for np.exp, jnp.array for np.array, jax.scipy for scipy."
    )


@dataclasses.dataclass(frozen=True)
class _ArgumentForm(ByValue):
    structure: Structure
    constants: tuple[Any, ...]  # text and functions stay as they are; None marks an array


@pytree
class Arguments:
    """The extra `args` of a fit. Numbers and arrays are traced, so new values do not recompile."""

    arrays: tuple[Any, ...]
    form: _ArgumentForm = static()

    @classmethod
    def of(cls, args: Any) -> "Arguments":
        if not isinstance(args, tuple):
            raise UsageError("args must be a tuple. For one argument write args=(value,).")
        leaves, structure = flatten(args)
        arrays = tuple(_argument_array(leaf) for leaf in leaves if not isinstance(leaf, str))
        constants = tuple(leaf if isinstance(leaf, str) else None for leaf in leaves)
        return cls(arrays=arrays, form=_ArgumentForm(structure, constants))

    def unpack(self) -> tuple[Any, ...]:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if each is None else each for each in self.form.constants]
        return self.form.structure.build(leaves)


def _argument_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.array(leaf)
    if array.dtype.kind not in "biuf":
        raise UsageError(
            f"args holds a {type(leaf).__name__}. Pass numbers, arrays and text through args, and "
            "bind anything else with functools.partial."
        )
    return array.astype(real()) if array.dtype.kind == "f" else array


@pytree
class DataFunction:
    """A staged function of (parameters, columns, arguments) that knows which columns it reads."""

    staged: Staged
    columns: tuple[tuple[str, Any], ...] = static()  # the name and the dtype of each

    def __call__(self, values: Any, data: Mapping[str, Any], arguments: Arguments) -> Any:
        mine = [data[name].astype(dtype) for name, dtype in self.columns]
        return self.staged(values, mine, arguments)


def stage_on_data(
    function: Callable[[Any, Any, Arguments], Any],
    table: Table,
    values: Any,
    arguments: Arguments,
    *,
    role: str,
    per_row: bool,
) -> DataFunction:
    """Trace `function(values, data, arguments)` on one row of `table`, or on all of it."""
    schema, names = table.schema, tuple(table.numeric)

    def on_columns(values: Any, arrays: list[Any], arguments: Arguments) -> Any:
        return function(values, schema.build(dict(zip(names, arrays, strict=True))), arguments)

    # Floats come first: integers overflow, and True + True is True. Indexing and & need the others.
    native = [kind for kind in schema.kinds if kind != "text"]
    attempts = [
        ["float"] * len(native),
        ["int" if kind == "int" else "float" for kind in native],
        native,
        ["float" if kind == "float" else "int" for kind in native],
    ]
    advice = "It receives one whole data set, real or simulated."
    if per_row:
        advice = f"{_ORDER} {ONE_ROW}"
    failures: list[UsageError] = []
    for kinds in dict.fromkeys(map(tuple, attempts)):
        dtypes = [dtype_for(kind) for kind in kinds]
        specimens = [
            specimen(table.arrays[name].shape[per_row:], dtype)
            for name, dtype in zip(names, dtypes, strict=True)
        ]
        try:
            with explained(role, advice):
                staged = stage(on_columns, values, specimens, arguments)
        except TextColumnError as error:
            raise table.not_numbers(error.args[0]) from None
        except UsageError as error:
            failures.append(error)
            continue
        reads = staged.program.reads[1 : 1 + len(names)]
        unread = tuple(1 + index for index, read in enumerate(reads) if not read)
        used = tuple((names[i], dtypes[i]) for i, read in enumerate(reads) if read)
        return DataFunction(staged=staged.without_inputs(unread), columns=used)
    raise failures[0]
