"""Send traces to another process. A jaxpr cannot be pickled, so it is traced again there."""

import contextlib
import contextvars
import io
import sys
from collections.abc import Callable, Iterator
from typing import Any

# For each program, a function and its arguments that make it again. They hold the user's closures,
# so they belong to a result and never to the cache of programs.
Recipes = dict[Any, tuple[Callable[..., Any], tuple[Any, ...]]]

_noted = contextvars.ContextVar[Recipes | None]("recipes", default=None)


@contextlib.contextmanager
def noting_recipes() -> Iterator[Recipes]:
    token = _noted.set(recipes := Recipes())
    try:
        yield recipes
    finally:
        _noted.reset(token)


def note(recipes: Recipes) -> None:
    if (noted := _noted.get()) is not None:
        for program, recipe in recipes.items():
            noted.setdefault(program, recipe)


class Remade:
    """A base for objects that are pickled as the instructions to make them again."""

    derivation: tuple[Callable[..., object], tuple[object, ...]] | None = (
        None  # how to make it from another, as pickle takes it
    )


class WithRecipes:
    """A value that holds programs. Once unpickled, it is that value."""

    def __init__(self, value: Any, recipes: Recipes) -> None:
        self.value, self.recipes = value, recipes


def _itself(value: object) -> object:
    return value


def pickled(value: object) -> bytes:
    import cloudpickle

    known: Recipes = {}
    # Within a pool of the user's own, their script has another name, which no worker can import.
    if (script := sys.modules["__main__"]).__name__ == "__mp_main__":
        cloudpickle.register_pickle_by_value(script)

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> object:
            if isinstance(part, WithRecipes):
                known.update(part.recipes)
                return _itself, (part.value,)
            if isinstance(part, Remade):
                return known.get(part) or part.derivation or NotImplemented
            return super().reducer_override(part)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()
