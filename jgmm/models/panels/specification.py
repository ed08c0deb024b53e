"""The arguments of `DynamicPanel`, checked."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

from jgmm.errors import (
    InputError,
    UnknownNameError,
    UsageError,
    check_choice,
    check_count,
    check_flag,
    suggestion,
)

Lags = tuple[tuple[str, int, int | None], ...]  # a variable, its first lag and its last


def checked_lags(given: object, option: str) -> Lags:
    if not isinstance(given, Mapping):
        raise UsageError(
            f'{option} must be a dict of lags by column, such as {{"n": (2, 4), "w": 1}}, not '
            f"{given!r}."
        )
    found = []
    for name, lags in given.items():
        pair = tuple(lags) if isinstance(lags, list | tuple) else (lags, lags)
        if len(pair) != 2:
            raise InputError(
                f"{option} gives {name!r} the lags {lags!r}. Give one, or the first and the last."
            )
        first = check_count(f"The first lag of {name!r} in {option}", pair[0], least=0)
        is_open = pair[1] is None and option == "gmm"
        last = (
            None
            if is_open
            else check_count(f"The last lag of {name!r} in {option}", pair[1], first)
        )
        found.append((str(name), first, last))
    return tuple(found)


def checked_equations(given: object) -> tuple[tuple[str, str], ...]:
    if not isinstance(given, Mapping | None):
        raise UsageError('equations must be a dict such as {"k": "level"}.')
    for equation in (given or {}).values():
        check_choice("equations", equation, ("level", "difference"))
    return tuple((str(name), equation) for name, equation in (given or {}).items())


@dataclasses.dataclass(frozen=True, kw_only=True)
class Specification:
    y: str
    x: Lags
    gmm: Lags
    iv: Lags
    unit: Any
    time: Hashable
    system: bool
    transform: str
    collapse: bool
    time_effects: bool | str
    constant: bool = True
    equations: tuple[tuple[str, str], ...] = ()  # the only one that a variable's instruments serve

    def __post_init__(self) -> None:
        check_flag("system", self.system)
        check_flag("collapse", self.collapse)
        check_choice("transform", self.transform, ("difference", "orthogonal"))
        if self.time_effects not in (False, True, "level"):
            raise InputError(
                f'time_effects must be False, True or "level", not {self.time_effects!r}.'
            )
        if self.time_effects == "level" and not self.system:
            raise InputError(
                'time_effects="level" needs the level equation. Add system=True, or pass True.'
            )
        check_flag("constant", self.constant)
        instruments = [name for name, _, _ in (*self.gmm, *self.iv)]
        for name, equation in self.equations:
            if name not in instruments:
                raise UnknownNameError(
                    f"equations names {name!r}, which is in neither gmm nor iv. "
                    f"{suggestion(name, instruments)}"
                )
            if equation == "level" and not self.system:
                raise InputError(
                    f"{name!r} is for the level equation alone, and there is none. Add system=True."
                )
        if not self.x:
            raise InputError(f"x is empty. Give each regressor its lags, as in {{{self.y!r}: 1}}.")
        if any(name == self.y and not first for name, first, _ in self.x):
            raise InputError(
                f"x includes the dependent variable {self.y!r} at lag 0. Begin its lags at 1."
            )
        if not (self.gmm or self.iv):
            raise InputError(f"There are no instruments. Add gmm={{{self.y!r}: (2, None)}}.")
        if not all(isinstance(each, str | int | None) for each in (self.unit, self.time)):
            raise UsageError("unit and time must be the names of columns. Pass the data to fit.")
        if self.unit == self.time and self.unit is not None:
            raise InputError(f"unit and time are both {self.unit!r}. Name two columns.")

    @property
    def variables(self) -> tuple[str, ...]:
        others = (name for name, _, _ in (*self.x, *self.gmm, *self.iv))
        return tuple(dict.fromkeys([self.y, *others]))

    def serves(self, variable: str, equation: str) -> bool:
        return dict(self.equations).get(variable, equation) == equation

    def fewer(self) -> str:
        """How to have fewer instruments."""
        ways = ["collapse=True"] * (bool(self.gmm) and not self.collapse)
        if names := [name for name, _, last in self.gmm if last is None]:
            ways.append(f'lag limits such as gmm={{"{names[0]}": (2, 4)}}')
        return f"Use {', or '.join(ways) or 'fewer lags and variables as instruments'}."

    def notes(self) -> list[str]:
        """On each place where y is an instrument that must hold the error."""
        found = []
        if any(name == self.y and first < 2 for name, first, _ in self.gmm):
            found.append(
                f"{self.y!r} is an instrument at a lag below 2, where it is correlated with the "
                "transformed error, so the estimates are inconsistent. Begin its lags in gmm at 2, "
                "under either transform."
            )
        first = next((first for name, first, _ in self.iv if name == self.y), None)
        causes = {
            "at a lag below 2 it is correlated with the transformed error": first in (0, 1),
            "its orthogonal deviation contains all later errors": self.transform == "orthogonal",
            "in levels it contains the unit's effect, which is part of the error": self.system
            and self.serves(self.y, "level"),
        }
        if first is not None and any(causes.values()):
            cause = next(text for text, holds in causes.items() if holds)
            found.append(
                f"{self.y!r} is an instrument in iv, and {cause}, so the estimates are "
                "inconsistent. Take it out of iv, and list it in gmm with lags from 2."
            )
        return found
