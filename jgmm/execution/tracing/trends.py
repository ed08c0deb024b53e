"""The ranges of numbers that a trace makes for itself, as it does for a time trend."""

from jax.extend import core

from jgmm.execution.tracing.equations import equations, name_of
from jgmm.execution.tracing.staging import Staged


def trend_shapes(function: Staged) -> list[tuple[int, ...]]:
    """Of those that become real numbers or drive a loop. Any other range is only an index."""
    ranges, found = set[core.Var](), list[tuple[int, ...]]()
    for equation in equations(function.program.jaxpr):
        name = name_of(equation.primitive)
        read = [x for x in equation.invars if isinstance(x, core.Var) and x in ranges]
        if name != "iota" and not read:
            continue
        kinds = {getattr(getattr(x.aval, "dtype", None), "kind", "") for x in equation.outvars}
        if name == "scan" or ("f" in kinds and name in ("iota", "convert_element_type")):
            found += [getattr(each.aval, "shape", ()) for each in read or equation.outvars]
        elif "f" not in kinds:
            ranges.update(equation.outvars)
    return found
