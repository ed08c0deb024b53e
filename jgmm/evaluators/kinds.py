"""The types in which a function gets its columns: one rule for real and simulated data alike."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

from jgmm.errors import UsageError

T = TypeVar("T")


class Kinds(dict[str, str]):
    """The kind of each simulated column as a function gets it, which the real data must match."""

    is_frame = False  # whether it gets them as a pandas DataFrame

    def of(self, names: Sequence[str]) -> tuple[str, ...] | None:
        """The kinds of these columns, or None if the simulation has none of them."""
        if len(self) == len(names) == 1:
            return tuple(self.values())
        return tuple(self.get(name, "float") for name in names) if set(self) & set(names) else None


def in_fewest_other_types(
    attempt: Callable[[tuple[str, ...]], T],
    native: tuple[str, ...],
    reads: Callable[[T], Sequence[bool]],
    wanted: tuple[str, ...] | None = None,
    errors: type[Exception] = UsageError,
) -> tuple[T, tuple[str, ...]]:
    """Run `attempt` with as many columns as floats as it allows, and return the kinds too.

    Floats come first, since integers overflow and True + True is True. Indexing and & need other
    types. A column gets one only if the function fails without, so that what one column needs
    cannot change what another means. `wanted` kinds leave no choice. If all fail, that is raised.
    """
    if wanted is not None:
        return attempt(wanted), wanted
    failures: list[Exception] = []
    floats, integers = ("float",) * len(native), tuple(k.replace("bool", "int") for k in native)
    for kinds in dict.fromkeys([floats, native, integers]):
        try:
            found = attempt(kinds)
            break
        except errors as error:
            failures.append(error)
    else:
        # Where the columns' own types get further, the first error is only about floats.
        raise failures[min(1, len(failures) - 1)]
    if kinds == floats:
        return found, kinds
    is_read = reads(found)
    kinds = tuple(x if read else own for x, own, read in zip(kinds, native, is_read, strict=False))
    others = [place for place, kind in enumerate(kinds) if kind != "float" and is_read[place]]
    for place in others if len(others) > 1 else ():
        for kind in ("float", native[place])[: 1 + (kinds[place] != native[place])]:
            with contextlib.suppress(errors):  # the column needs its type, and `found` stands
                tried = (*kinds[:place], kind, *kinds[place + 1 :])
                found, kinds = attempt(tried), tried
                break
    return found, kinds
