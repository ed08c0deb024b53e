"""Labels, which are text unless the user marks them as mathematics."""

from collections.abc import Callable, Iterable


class Math(str):
    r"""A label that is mathematics, written in LaTeX without dollar signs.

    It serves wherever a table or a plot takes a label or a model's name. Every other label stays
    text. Example: `jgmm.compare(results, rename={"b": jgmm.Math(r"\beta")})`.
    """

    __slots__ = ()


class _Joined(str):
    parts: tuple[str, ...]


def joined(*parts: str) -> str:
    """One label in which each part stays what it is."""
    if all(type(each) is str for each in parts):
        return "".join(parts)
    label = _Joined("".join(parts))
    label.parts = tuple(part for each in parts for part in getattr(each, "parts", (each,)))
    return label


def separated(separator: str, parts: Iterable[str]) -> str:
    return joined(*[each for part in parts for each in (separator, part)][1:])


def as_label(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, Math | _Joined) else str(value)


def written(label: str, text: Callable[[str], str], math: Callable[[str], str]) -> str:
    """A label in some format, given how that writes each kind of part."""
    parts = getattr(label, "parts", (label,))
    return "".join((math if isinstance(x, Math) else text)(" ".join(x.splitlines())) for x in parts)
