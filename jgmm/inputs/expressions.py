"""Restrictions written as text, such as "educ = 0, a = 2 * b". The text is parsed, never run."""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from jgmm.errors import InputError, UnknownNameError, suggestion
from jgmm.execution.driver import xp
from jgmm.inputs.names import spellings
from jgmm.inputs.parameters import Layout

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = ("exp", "log", "sqrt")
_SPELLINGS = {"=": "==", "^": "**", ";": ","}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_FORM = (
    'Write equations such as "a = 0, b = 2 * c", with numbers, + - * / ^, exp, log and sqrt. Put '
    "an unusual name in backticks."
)


def _tokens(text: str, layout: Layout) -> Iterator[str | list[int]]:
    """Split the text into operators and numbers, and turn each name into its parameters' places."""
    names = sorted(spellings(layout.names), key=len, reverse=True)
    pattern = (
        rf"\s*(?:`(?P<quoted>[^`]*)`|(?P<number>{_NUMBER})"
        rf"|(?P<name>{'|'.join(map(re.escape, names))})(?![\w.\[(])"
        rf"|(?P<sign>\*\*|==|[-+*/^=,;()]|(?:{'|'.join(_FUNCTIONS)})(?=\s*\())"
        r"|(?P<other>[\w.\[\]]+|\S))"
    )
    for found in re.finditer(pattern, text):
        kind = found.lastgroup or ""
        if kind in ("quoted", "name"):
            yield layout.indices(found[kind], "The restriction")
        elif kind == "number":
            yield repr(float(found[kind]))
        elif kind == "sign":
            yield _SPELLINGS.get(found[kind], found[kind])
        elif found[kind][0].isalnum():
            raise UnknownNameError(
                f"The restriction names {found[kind]!r}, which is not a parameter. "
                f"{suggestion(found[kind], layout.names)} {_FORM}"
            )
        else:
            raise InputError(f"The restriction {text!r} cannot contain {found[kind]!r}. {_FORM}")


def restriction_from(text: str, layout: Layout) -> Callable[[Any], Any]:
    """A function of the flat parameters that is zero under the null.

    An expression without an equals sign is set to zero. The name of an array means each entry.
    """
    tokens = list(_tokens(text, layout))
    places = {f"p{at}": np.array(each) for at, each in enumerate(tokens) if isinstance(each, list)}
    source = " ".join(each if isinstance(each, str) else f"p{at}" for at, each in enumerate(tokens))
    unreadable = InputError(f"The restriction {text!r} cannot be read. {_FORM}")

    def value(node: ast.expr, values: Array) -> Array:
        match node:
            case ast.Constant(float(number)):
                return xp.asarray([number], values.dtype)
            case ast.Name(name) if name in places:
                return values[places[name]]
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](value(operand, values))
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](value(left, values), value(right, values))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return getattr(xp, name)(value(argument, values))
        raise unreadable

    def zeros(values: Array) -> Array:
        found = []
        try:
            body = ast.parse(source, mode="eval").body
            for equation in body.elts if isinstance(body, ast.Tuple) else [body]:
                if not isinstance(equation, ast.Compare):
                    found.append(value(equation, values))
                    continue
                *others, last = (value(x, values) for x in (equation.left, *equation.comparators))
                found += [each - last for each in others]
            return xp.concatenate(found)
        except (SyntaxError, RecursionError, TypeError, ValueError):
            raise unreadable from None

    return zeros
