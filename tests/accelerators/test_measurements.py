"""The compiled programs as measurements: of memory, kernels and round trips to the host."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgmm
from benchmarks.workloads import gmm_study, smm
from jgmm.execution.totals import Total
from tests.accelerators.compilers import TARGETS, chunk_of, compile_for, compiling_for, in_blocks
from tests.accelerators.kernels import Count, Listing

# With the most kernels and round trips in one iteration: of a whole batch, and of a divided one
# whose inner loops, such as that over its blocks, take one turn.
STUDIES = {
    "GMM study": (gmm_study.study, Count(55, 2), Count(86, 5)),
    "SMM study, stored": (lambda: smm.study(streamed=False), Count(315, 2), Count(355, 5)),
    "SMM study, streamed": (lambda: smm.study(streamed=True), Count(545, 2), Count(520, 5)),
}
FITS = {"5,000 draws, stored": (False, 235), "5,000 draws, streamed": (True, 420)}


def test_the_count_of_a_known_program():
    def loops(x, limit):
        def turn(x):
            return jax.lax.fori_loop(0, 1000, lambda _, x: jnp.sin(x), x) + 1

        def steps(x):
            return 2 * jax.lax.while_loop(lambda x: x.sum() < limit, turn, x)

        return jax.lax.while_loop(lambda x: x.max() < limit, steps, x)

    program = compile_for("gpu", jax.jit(loops), [np.ones(8, np.float32), np.float32(3)])
    listing = Listing(program.compiled)
    assert (listing.whole().round_trips, listing.iteration().round_trips) == (1, 1)
    assert listing.whole().kernels < 10
    assert 1000 < listing.iteration().kernels < 3010  # a sine, a counter and perhaps a copy


@pytest.mark.parametrize("is_compacted", [False, True])
@pytest.mark.parametrize("name", STUDIES)
def test_an_iteration_of_a_study(name, is_compacted):
    build, *limits = STUDIES[name]
    most, manner = limits[is_compacted], in_blocks if is_compacted else contextlib.nullcontext
    with manner(), compiling_for("a100") as programs:
        chunk_of(build())
    count = Listing(programs[1].compiled, turns=int(is_compacted)).iteration()
    print(name, count)
    assert 0 < count.kernels <= most.kernels
    assert count.round_trips == most.round_trips


@pytest.mark.parametrize("name", FITS)
def test_an_iteration_of_a_fit(name):
    """The host runs the solver, and one program for each iteration."""
    streamed, most = FITS[name]
    with compiling_for("a100") as programs:
        smm.one_fit(streamed)()
    (count,) = (Listing(each.compiled).whole() for each in programs if each.name == "_piece_sum")
    print(name, count)
    assert 0 < count.kernels <= most
    assert count.round_trips == 0


def needed(program):
    plan = program.compiled.memory_analysis()
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


@pytest.mark.parametrize("device", ["a100", "v5e"])
def test_a_chunk_fits_the_memory_and_uses_it(device):
    """A streamed simulation has small arrays, and only its program shows all the stored shocks."""
    model = jgmm.SMM(
        jgmm.Markov(lambda p, x, e: (x, p[0] + p[1] * e), 0.0),
        jgmm.Averages(lambda w: jnp.array([w[0], w[0] ** 2])),
        np.ones(2),
        shocks=1000,
        draws=1000,
        covariance=jgmm.Robust(),
    )
    with compiling_for(device) as programs:
        size = chunk_of(lambda: jgmm.monte_carlo(model, truth=np.ones(2), replications=16_384))
    assert size < 16_384
    final = [x for x in programs if any(np.shape(leaf)[:1] == (size,) for leaf in x.leaves)]
    share = max(map(needed, final)) / TARGETS[device].memory
    print(f"a chunk of {size} takes {share:.0%} of the memory")
    assert 0.15 < share < 0.75


@pytest.mark.parametrize("device", ["a100-float32", "v5e"])
def test_the_compiler_keeps_what_an_addition_loses(device):
    def total(terms):
        first = Total.of(terms[0])
        return jax.lax.scan(lambda total, term: (total.plus(term), None), first, terms)[0].value

    with compiling_for(device):
        program = compile_for(
            TARGETS[device].platform, jax.jit(total), [np.ones((1000, 8), np.float32)]
        )
    assert len(re.findall(r"f32\[.* subtract\(", program.compiled.as_text())) >= 3
