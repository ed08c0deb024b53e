"""Descriptions as JSON. A class of the user's own comes back as a named tuple with its fields."""

import collections
import dataclasses
import keyword
from typing import Any

import jax

from jgmm.inference.description import Description
from jgmm.inputs.parameters import Layout
from jgmm.inputs.structure import Constant, Structure
from jgmm.release import UNRECORDED


def _encode_structure(structure: Structure) -> dict[str, Any] | None:
    if structure.node is None:
        return None
    if isinstance(structure.node, Constant):  # a function is not stored, and comes back as None
        value = structure.node.value
        return {"kind": "constant", "value": value if isinstance(value, str | bool) else None}
    keys = [key if isinstance(key, str | int) else str(key) for key in structure.keys]
    if isinstance(structure.node, str):
        kind = "dict"
    elif all(isinstance(key, int) for key in keys):
        kind = "list" if structure.node == jax.tree.structure([0] * len(keys)) else "tuple"
    else:
        names = [str(key) for key in keys]
        is_record = all(
            n.isidentifier() and n[0] != "_" and not keyword.iskeyword(n) for n in names
        )
        kind = "record" if is_record else "dict"
    return {
        "kind": kind,
        "keys": keys,
        "children": list(map(_encode_structure, structure.children)),
    }


def _decode_structure(encoded: dict[str, Any] | None) -> Structure:
    if encoded is None:
        return Structure()
    if encoded["kind"] == "constant":
        return Structure(Constant(encoded["value"]))
    kind, keys = encoded["kind"], tuple(encoded["keys"])
    children = tuple(map(_decode_structure, encoded["children"]))
    if kind == "dict":
        return Structure("dict", keys, children)
    make: Any = {"list": list, "tuple": tuple}.get(kind)
    make = make or collections.namedtuple("Parameters", keys)._make  # type: ignore[attr-defined]
    return Structure(jax.tree.structure(make([0] * len(keys))), keys, children)


def encode_layout(layout: Layout) -> dict[str, Any]:
    return {**_fields(layout), "structure": _encode_structure(layout.structure)}


def decode_layout(encoded: dict[str, Any]) -> Layout:
    shapes = tuple(map(tuple, encoded["shapes"]))
    structure = _decode_structure(encoded["structure"])
    return Layout(structure, shapes, tuple(encoded["names"]), tuple(encoded["free"]))


def _fields(record: Layout | Description) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def encode_description(description: Description) -> dict[str, Any]:
    return {**_fields(description), "layout": encode_layout(description.layout)}


def decode_description(encoded: dict[str, Any]) -> Description:
    encoded = encoded if "groups" in encoded else _from_version_2(encoded)
    parts = {
        "layout": decode_layout(encoded["layout"]),
        "moment_names": tuple(encoded["moment_names"]),
        "untargeted": tuple(encoded.get("untargeted", ())),
        "details": tuple(map(tuple, encoded["details"])),
        "groups": tuple((name, tuple(places)) for name, places in encoded["groups"]),
    }
    return Description(**{"release": UNRECORDED, **encoded, **parts})


def _from_version_2(encoded: dict[str, Any]) -> dict[str, Any]:
    """Up to that version, these facts were stored only within the words of the summary."""
    is_panel = encoded["model"] in ("Difference GMM", "System GMM")
    groups: dict[str, list[int]] = {"levels": []}
    for place, name in enumerate(encoded["moment_names"] if is_panel else ()):
        group, _, rest = name.rpartition("[")  # as in "gmm(n)[levels, 1979]"
        if name.startswith(("gmm(", "iv(")):
            groups.setdefault(group, []).append(place)
            groups["levels"] += [place] * (name.startswith("gmm(") and rest.startswith("levels"))
    return {
        **encoded,
        "is_panel": is_panel,
        "is_homoskedastic": encoded["covariance"] == "homoskedastic",
        "groups": [(name, places) for name, places in groups.items() if places],
    }
