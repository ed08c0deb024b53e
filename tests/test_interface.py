"""Public signatures are a promise. To record additions, run `python -m tests.test_interface`."""

import inspect
import json
from pathlib import Path

import jgmm
from jgmm.results.confidence_set import ConfidenceSet
from jgmm.results.sensitivity import Sensitivity
from jgmm.results.tables.table import Table
from jgmm.results.transformed import Transformed
from jgmm.studies.bootstrap.study import BootstrapStudy

RECORD = Path(__file__).parent / "fixtures" / "signatures.json"
RETURNED = [ConfidenceSet, Sensitivity, Table, Transformed, BootstrapStudy]
NEVER_BUILT = [
    *RETURNED,
    jgmm.Math,
    jgmm.Preview,
    jgmm.Result,
    jgmm.Estimate,
    jgmm.Study,
    jgmm.Studies,
    jgmm.HypothesisTest,
    jgmm.Status,
    jgmm.JgmmError,
    jgmm.JgmmWarning,
]


def public_objects():
    found = {name: getattr(jgmm, name) for name in jgmm.__all__} | {
        each.__name__: each for each in RETURNED
    }
    found |= {f"datasets.{name}": getattr(jgmm.datasets, name) for name in jgmm.datasets.__all__}
    for name, each in list(found.items()):
        for base in reversed(getattr(each, "__mro__", ())):
            own = vars(base) if base.__module__.startswith("jgmm") else ()
            members = {
                key: inspect.getattr_static(each, key)
                for key in own
                if not key.startswith(("_", "tree_"))
            }
            found |= {
                f"{name}.{key}": member
                for key, member in members.items()
                if isinstance(member, property | classmethod) or inspect.isfunction(member)
            }
    return found


def signature(each):
    each = getattr(each, "__func__", each)
    if not callable(each) or each in NEVER_BUILT:
        return {}
    described = {}
    for place, (name, parameter) in enumerate(inspect.signature(each).parameters.items()):
        position = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
        default = parameter.default
        default = (
            default
            if isinstance(default, str | int | float | None | tuple)
            else type(default).__name__
        )
        described[name] = f"{position}, " + (
            "required" if parameter.default is parameter.empty else repr(default)
        )
    return described


def current():
    found = {name: signature(each) for name, each in public_objects().items()}
    return found | {"Status": {each.name: str(each.value) for each in jgmm.Status}}


def test_the_interface_is_the_recorded_one():
    assert current() == json.loads(RECORD.read_text())


def test_every_public_name_has_a_docstring():
    assert [name for name, each in public_objects().items() if not inspect.getdoc(each)] == []


if __name__ == "__main__":
    now, before = current(), json.loads(RECORD.read_text()) if RECORD.exists() else {}
    broken = [
        name
        for name, each in before.items()
        if name not in now or not each.items() <= now[name].items()
    ]
    broken += [
        name
        for name in before.keys() & now.keys()
        for key in now[name].keys() - before[name].keys()
        if now[name][key].endswith("required")
    ]
    assert not broken, f"These changes would break users' programs: {broken}"
    RECORD.write_text(
        "{\n"
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in now.items())
        + "\n}\n"
    )
