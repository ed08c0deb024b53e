"""The labels of clusters, units and categories, which files often spell in two ways."""

import numbers
from typing import Any, TypeVar, cast

import numpy as np
from jax import Array

from jgmm.errors import shown
from jgmm.inputs.data.containers import is_missing, values_of
from jgmm.inputs.notes import note

Labels = TypeVar("Labels", bound=np.ndarray | Array)
_BLANKS = ("", ".", "nan", "<NA>", "NaT")  # as Stata and pandas write a missing value in text


def checked_labels(labels: Labels, name: str) -> Labels:
    """Give a value and its text, such as 1 and "1", one spelling, and warn of doubtful labels."""
    if getattr(labels.dtype, "kind", "") not in "OSUT" or not labels.size:
        return labels
    flat = labels.ravel().tolist()
    try:
        distinct = dict.fromkeys(flat)
    except TypeError:  # Stata's missing values have no hash
        distinct = dict.fromkeys(flat := [None if is_missing(x) else x for x in flat])
    texts = {x: _as_text(x).strip() for x in distinct if isinstance(x, str | bytes)}
    if blanks := [label for label, text in texts.items() if text in _BLANKS]:
        count = sum(isinstance(each, str | bytes) and each == blanks[0] for each in flat)
        note(
            f"{name!r} has the label {shown(blanks[0])} in {count:,} row(s), which "
            "count as one group. If it marks a missing value, replace it by None and pass missing="
            '"drop". Otherwise give that group a name.'
        )
    _note_padding({x: text for x, text in texts.items() if text not in _BLANKS}, name)
    if len(texts) == len(distinct):
        return labels
    twins = _twins(texts, [x for x in distinct if x not in texts and not is_missing(x)])
    if twins:
        text, value = next(iter(twins.items()))
        note(
            f"{name!r} holds both {shown(value)} and the text {shown(text)}, as it can after two "
            "files are joined. jgmm takes each such pair for one label. Give the column one type."
        )
    joined = np.fromiter((twins.get(each, each) for each in flat), object, len(flat))
    return cast(Labels, (values_of(joined) if twins else joined).reshape(labels.shape))


def _as_text(label: str | bytes) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else label


def _note_padding(texts: dict[str | bytes, str], name: str) -> None:
    first: dict[str, str | bytes] = {}
    for label, text in texts.items():
        whole, dot, zeros = text.partition(".")
        core = whole if dot and zeros == "0" and whole.isdecimal() else text
        if (other := first.setdefault(core, label)) != label:
            return note(
                f"{name!r} has the labels {shown(other)} and {shown(label)}, which count as two "
                "groups. If they are one, spell them alike."
            )
    return None


def _twins(texts: dict[str | bytes, str], values: list[Any]) -> dict[Any, Any]:
    """Map each text label to the value in the same column that it spells, if there is one."""
    spelled = {str(each): each for each in values}
    spelled |= {text.removesuffix(" 00:00:00"): each for text, each in spelled.items()}
    by_number = {each: each for each in values if isinstance(each, numbers.Real)}
    found = {x: spelled.get(text, by_number.get(_number(text))) for x, text in texts.items()}
    return {label: value for label, value in found.items() if value is not None}


def _number(text: str) -> Any:
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return None
