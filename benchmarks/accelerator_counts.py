"""Count on a CPU what would keep an accelerator waiting: `python -m benchmarks.accelerator_counts`.

jgmm is told that the CPU is a GPU, and so takes the accelerator's path. No figure here is a speed.
The command exits with 1 if a count is over its limit.
"""

import argparse
import collections
import contextlib
import functools
import importlib
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jgmm
from benchmarks.designs import (
    moving_average,
    panel_probit,
    volatility,
    volatility_gmm,
)
from jgmm.check import workloads
from jgmm.execution import switches
from jgmm.execution.programs.plain import PlainProgram
from jgmm.execution.sharing.compile_ahead import is_dry_run

METHODS = "one-step", "two-step", "iterated"
_FEWER = 50  # the table's replications over a design's, which counting makes slow
seen = collections.Counter[str]()


class Count(NamedTuple):
    name: str
    value: float
    limit: float


def as_gpu() -> Any:
    return mock.patch.object(jax, "default_backend", lambda: "gpu")


def counted(values: jax.Array) -> jax.Array:
    """Give the values back, and count every one that a running program computes."""

    def count(found: np.ndarray) -> np.ndarray:
        seen["rows"] += found.size * size
        return np.zeros(found.shape, found.dtype)

    size, kind = values.size, jax.ShapeDtypeStruct((), values.dtype)
    still = jax.lax.stop_gradient(values).sum()
    return values + jax.pure_callback(count, kind, still, vmap_method="expand_dims")


def _dgp(key: jax.Array, n: int) -> dict[str, jax.Array]:
    z1, z2, z3, v, e = jax.random.normal(key, (5, n))
    x = 0.3 * (z1 + z2 + z3 + v)
    return {"y": jnp.exp(0.1 + 0.4 * x) + 0.3 * (v + e), "x": x, "z": jnp.stack([z1, z2, z3], 1)}


def table(
    replications: int,
    sizes: tuple[int, ...] = (50, 200, 1000),
    methods: tuple[str, ...] = METHODS,
    watch: Callable[[jax.Array], jax.Array] = lambda values: values,
    **options: Any,
) -> Callable[[], Any]:
    """The README's table, with the `options` for each of its models."""

    def moments(p: Any, row: Any) -> jax.Array:
        return (row["y"] - watch(jnp.exp(p["a"] + p["b"] * row["x"]))) * jnp.append(row["z"], 1)

    models = {each: jgmm.GMM(moments, {"a": 0, "b": 0}, method=each, **options) for each in methods}
    return functools.partial(
        jgmm.monte_carlo, models, _dgp, design={"n": list(sizes)}, replications=replications
    )


def waste(study: Callable[[], Any]) -> float:
    """The rows that are evaluated on an accelerator, over those of the CPU's fits one by one.

    The study's model must be `counted`. Both paths must give the same estimates.
    """
    rows, estimates = [], []
    for path in (switches.without("padding", "families", "short-studies"), as_gpu()):
        with path:
            seen.clear()
            estimates.append([(x.params, x.std_errors) for x in study().values()])
            rows.append(seen["rows"])
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-6), *estimates)
    return rows[1] / rows[0]


@contextlib.contextmanager
def _watching() -> Iterator[None]:
    """Count what is meant for the accelerator, and leave out what is meant for its host's CPU."""
    put, run = jax.device_put, PlainProgram.run

    def sent(tree: Any, *others: Any, **options: Any) -> Any:
        arrays = [x for x in jax.tree.leaves(tree) if not isinstance(x, jax.Array)]
        if jax.default_device.value is None:
            seen.update(transfers=len(arrays), bytes=sum(np.asarray(x).nbytes for x in arrays))
        return put(tree, *others, **options)

    def dispatched(program: PlainProgram, *arguments: Any) -> Any:
        if is_dry_run() or jax.default_device.value is not None:
            return run(program, *arguments)
        began, found = time.perf_counter(), jax.block_until_ready(run(program, *arguments))
        seen.update(dispatches=1, nanoseconds=int(1e9 * (time.perf_counter() - began)))
        return found

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        seen["compilations"] += event.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch("jax.device_put", sent), mock.patch.object(PlainProgram, "run", dispatched):
            yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def warm_call(name: str, call: Callable[[], Any], **limits: float) -> Iterator[Count]:
    """Count a second call. Its `host_seconds` are those in which no program runs."""
    with as_gpu():
        call()
        seen.clear()
        with _watching():
            began = time.perf_counter()
            call()
            seconds = time.perf_counter() - began - seen["nanoseconds"] / 1e9
    found = {**seen, "host_seconds": seconds, "megabytes": seen["bytes"] / 1e6}
    for kind, limit in {"compilations": 0, **limits}.items():
        yield Count(f"{name}: {kind.replace('_', ' ')}", found.get(kind, 0), limit)


def counts_of_rows(replications: int) -> Iterator[Count]:
    import optax

    others = {
        "DerivativeFree": {"solver": jgmm.DerivativeFree()},
        # Adam at a constant rate is chaotic, so rounding would decide which of its fits converge.
        "Optax": {"solver": jgmm.Optax(optax.lbfgs())},
        "starts=4": {"starts": 4},
    }
    study = functools.partial(table, replications, watch=counted)
    yield Count("README's table: rows over those needed", waste(study()), 2)
    for name, options in others.items():
        ratio = waste(study((50,), ("two-step",), **options))
        yield Count(f"{name}: rows over those needed", ratio, 2)


def _counting(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda first, second, *others: counted(function(first, second, *others))


_SIMULATOR = volatility.simulator
# Each published design that has rows, with a patch that counts what one of its functions computes.
DESIGNS: dict[str, tuple[Any, str, Any]] = {
    "moving_average": (moving_average, "series", _counting(moving_average.series)),
    "volatility_gmm": (volatility_gmm, "terms", _counting(volatility_gmm.terms)),
    "volatility_smm": (volatility, "simulator", lambda jgmm: _counting(_SIMULATOR(jgmm))),
    "panel_probit": (panel_probit, "latent", _counting(panel_probit.latent)),
}


def counts_of_design(name: str, replications: int) -> Iterator[Count]:
    design = importlib.import_module(f"benchmarks.designs.{name}")
    study = functools.partial(design.study, jgmm, max(replications // _FEWER, 1))
    with mock.patch.object(*DESIGNS[name]):
        yield Count(f"{name}: rows over those needed", waste(study), 2)


def counts_of_calls(replications: int) -> Iterator[Count]:
    study = table(replications)
    yield from warm_call("README's table", study, dispatches=18, transfers=400, host_seconds=1)
    many = workloads.gmm_study(1000, 100).by_jgmm
    yield from warm_call("fit_many on 7.2 MB", many, dispatches=3, transfers=40, megabytes=7.3)
    for draws in (5000, 100_000):
        fit, shocks = workloads.smm_fit(draws).by_jgmm, 200 * 8 * draws / 1e6
        limits = {"dispatches": 25, "transfers": 10, "megabytes": 2.1 * shocks}
        yield from warm_call(f"SMM fit, {draws:,} draws", fit, **limits)


def _report(counts: Callable[[int], Iterator[Count]], replications: int) -> bool:
    """Print the counts, and say whether any is over its limit."""
    jgmm.set_precision("float64")
    is_over = False
    for name, value, limit in counts(replications):
        is_over |= value > limit
        print(f"{name:<48}{value:>9.4g}  limit {limit:<6g}{'OVER' * (value > limit)}", flush=True)
    return is_over


def main() -> int:
    parts = {"rows": counts_of_rows, "calls": counts_of_calls}
    parts |= {name: functools.partial(counts_of_design, name) for name in DESIGNS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    report = functools.partial(_report, replications=options.replications)
    # Each part has its own process, since one that keeps all the programs can run out of memory.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        return int(max(pool.map(report, [parts[each] for each in options.only])))


if __name__ == "__main__":
    sys.exit(main())
