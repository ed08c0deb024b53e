"""What tells the studies of a collection apart."""

from typing import Any, NamedTuple

from jgmm.results.tables.labels import Math, as_label, joined, separated

MODEL_AXIS = "model"
Key = tuple[Any, ...]


class Axes(NamedTuple):
    """The axes of a collection, in the order of a key. The fields are stored in files."""

    has_models: bool
    design: tuple[str, ...]
    grid: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (MODEL_AXIS,) * self.has_models + self.design + self.grid

    def label(self, key: Key, without: int | None = None) -> str:
        parts = [
            as_label(value) if at < self.has_models else joined(axis, "=", as_label(value))
            for at, (axis, value) in enumerate(zip(self.names, key, strict=True))
            if at != without
        ]
        return separated(", ", parts)


def encoded_key(key: object) -> object:
    if isinstance(key, tuple):
        return list(map(encoded_key, key))
    return {"math": str(key)} if isinstance(key, Math) else key


def decoded_key(stored: object) -> Any:
    if isinstance(stored, list):
        return tuple(map(decoded_key, stored))
    return Math(stored["math"]) if isinstance(stored, dict) else stored
