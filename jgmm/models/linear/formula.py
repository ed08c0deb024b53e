"""Formulas such as "y ~ 1 + w + [x ~ z1 + z2]", through formulaic."""

import ast
import builtins
import dataclasses
import functools
import re
from typing import Any

import numpy as np

from jgmm.errors import InputError, NeedsValuesError, UsageError, import_extra
from jgmm.execution.pytrees import is_traced
from jgmm.inputs.data.columns import value_at_fault
from jgmm.inputs.data.rows import MISSING_REMEDY
from jgmm.inputs.data.table import DataTable, count_rows
from jgmm.inputs.notes import note
from jgmm.models.linear.formula_terms import evaluated, for_new_data, frame_of

_BRACKETS = re.compile(r"\[([^\[\]~]*)~([^\[\]~]*)\]")
_GROUPING = re.compile(r"(?<![\w\]])\[")  # which formulaic reads as a parenthesis
_QUOTED = re.compile(r"`([^`]*)`")
_LAG = re.compile(r"\blag\(|\.(shift|diff|pct_change)\(")
_FORM = 'Write it as "y ~ 1 + w + [x ~ z1 + z2]".'
INTERCEPT = "Intercept"
_CALLS = re.compile(r"`[^`]*`|\{[^{}]*\}|[\w.]+\([^()]*\)")
# What R and Stata users write outside any call, and how it is spelled here.
_MISREAD = {
    r"\|": 'Put instruments in brackets, as in "y ~ 1 + w + [x ~ z]", and fixed effects in absorb.',
    r"\w\s*(\^|\*\*)": "Write a power as I(x**2).",
    r"(?<![\w.])\.(?![\w.])": "List the regressors in place of the dot.",
    r"#": "Write a:b for a#b, and a*b for a##b.",
}
_NUMBER = re.compile(r"\s*[-+]?\d[\d.,' ]*([eE][-+]?\d+)?\s*")


def _terms(text: str) -> Any:
    formulaic = import_extra("formulaic", "formula")
    parser = formulaic.parser.DefaultFormulaParser(include_intercept=False)
    try:
        return formulaic.Formula(text, _parser=parser, _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The formula's part {text!r} cannot be read: {cause} {_FORM}") from error


def _outside_calls(text: str) -> str:
    count = 1
    while count:
        text, count = _CALLS.subn("x", text)
    return text


def _refuse_other_dialects(text: str) -> None:
    for pattern, remedy in _MISREAD.items():
        if re.search(pattern, _outside_calls(text)):
            raise InputError(
                f"The formula {text!r} uses notation from R or Stata that does not mean the same "
                f"here. {remedy}"
            )


def _refuse_two_roles(endogenous: str, exogenous: str, instruments: str) -> None:
    doubted = [{str(each) for each in term.factors} for term in _terms(endogenous)]
    for term in (*_terms(exogenous), *_terms(instruments)):
        if any(factors <= {str(each) for each in term.factors} for factors in doubted):
            raise InputError(
                f"The formula takes {str(term)!r} to be exogenous, but that term is or contains an "
                "endogenous regressor. Move it before the ~ in the brackets, or take it out."
            )


@dataclasses.dataclass(frozen=True)
class Formula:
    """The terms of y, x and z. Exogenous terms are in both lists, so dummies are coded alike."""

    parts: tuple[str, str, str]

    @classmethod
    def parse(cls, text: object) -> "Formula":
        if not isinstance(text, str):
            raise UsageError(f"The formula must be text. {_FORM}")
        _refuse_other_dialects(text)
        outcome, _, right = text.partition("~")
        brackets = _BRACKETS.findall(right)
        pieces = [each.strip().strip("+").strip() for each in _BRACKETS.split(right)]
        exogenous = [each for each in pieces[::3] if each]
        sides = [outcome, right, *(side for pair in brackets for side in pair)]
        if len(brackets) > 1 or "~" in "".join(exogenous) or not all(map(str.strip, sides)):
            raise InputError(f"The formula {text!r} cannot be read. {_FORM}")
        x, z = (" + ".join([*exogenous, *pieces[side::3]]) for side in (1, 2))
        for part in (outcome, x, z):
            _terms(part)
        if brackets:
            _refuse_two_roles(pieces[1], " + ".join(exogenous) or "0", pieces[2])
        return cls((outcome.strip(), x, z))

    def variables(self, table: DataTable) -> list[str]:
        return sorted({name for part in self.parts for name in _variables(_terms(part), table)})

    def columns(self, table: DataTable, missing: str | None) -> tuple[Any, ...]:
        """The table with a column for each term, and the names of y, x and z in it.

        Last comes the function that makes the same columns of x from new data.
        """
        parts, codings = [_terms(part) for part in self.parts], [[], [], []]  # type: ignore[var-annotated]
        raw = {name: table.column(name) for name in self.variables(table)}
        frame = None
        if is_traced(raw):
            made = [_bare_columns(part, table, raw) for part in parts]
        else:
            frame, kept = frame_of(table, raw, MISSING_REMEDY if missing == "raise" else None)
            for name in set(raw) - set(table.numeric) - set(table.categories):
                _refuse_numbers_as_text(name, raw[name][kept], " ".join(self.parts))
            try:
                made, codings = _evaluated(parts, frame, kept)
            except InputError:  # booleans with gaps come as floats, which & does not take
                if not (flags := [name for name in raw if table.kind(name) == "bool"]):
                    raise
                frame = frame.astype(dict.fromkeys(flags, "boolean"))
                made, codings = _evaluated(parts, frame, kept)
        if len(made[0]) != 1:
            raise InputError(
                f"The formula's left side gives {len(made[0])} columns. It must be a single "
                "numeric variable."
            )
        if _LAG.search(" ".join(self.parts)) and (disorder := table.disorder()):
            note(disorder.on_lags("the formula"))
        if _GROUPING.search(_outside_calls(self.parts[1])):
            note(
                "The formula has square brackets without a ~, so the terms in them are regressors, "
                'and not instruments. For instruments, write "y ~ 1 + w + [x ~ z1 + z2]". To group '
                "terms, use parentheses."
            )
        extended = table.with_columns({**made[0], **made[1], **made[2]})
        coded = functools.partial(
            for_new_data, codings[1], sorted(_variables(parts[1], table)), frame
        )
        return extended, next(iter(made[0])), tuple(made[1]), tuple(made[2]), coded


def _evaluated(
    parts: list[Any], frame: Any, kept: np.ndarray
) -> tuple[list[dict[str, Any]], list[list[Any]]]:
    """The columns of each part, and formulaic's records of how it made them."""
    codings = [list[Any]() for _ in parts]
    return [evaluated(x, frame, kept, own) for x, own in zip(parts, codings, strict=True)], codings


def _refuse_numbers_as_text(name: str, values: np.ndarray, text: str) -> None:
    distinct = set(map(str, values))
    numbers = [each for each in distinct if _NUMBER.fullmatch(each)]
    is_declared = re.search(rf"C\(\s*`?{re.escape(name)}`?\s*[,)]", text)
    if 2 * len(numbers) > len(distinct) > 2 and not is_declared:
        others = f", and {value_at_fault(values)}" * (len(numbers) < len(distinct))
        raise InputError(
            f"Column {name!r} holds numbers stored as text, such as {min(numbers)!r}{others}. "
            "Convert it "
            f"with pandas.to_numeric (after replacing any decimal commas), or write C({name}) for "
            "dummies."
        )


def _variables(part: Any, table: DataTable) -> set[str]:
    """formulaic's own list misses the arguments of its transforms, and names like theirs."""
    transforms, found = import_extra("formulaic.transforms", "formula").TRANSFORMS, set()
    for factor in (each for term in part for each in term.factors):
        if factor.eval_method.value == "lookup":
            found.add(factor.expr)
        if factor.eval_method.value != "python":
            continue
        found.update(_QUOTED.findall(factor.expr))
        nodes = list(ast.walk(ast.parse(_QUOTED.sub("0", factor.expr).strip(), mode="eval")))
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise InputError(
                f"In the term {factor.expr!r}, ^ does not mean a power. Write ** in its place."
            )
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
        is_known = set(transforms) | set(dir(builtins))
        found |= {name for name in names if name in table.arrays or name not in is_known}
    return found


def _bare_columns(part: Any, table: DataTable, raw: dict[str, Any]) -> dict[str, Any]:
    names = [str(term) for term in part]
    if unknown := [name for name in names if name != "1" and name not in table.numeric]:
        raise NeedsValuesError(
            f"The term {unknown[0]!r} cannot be computed under jit or vmap. Make it a column."
        )
    return {
        INTERCEPT if name == "1" else name: np.ones(count_rows(raw))
        if name == "1"
        else table.column(name)
        for name in names
    }
