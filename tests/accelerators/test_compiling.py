"""Fits and studies compile for each device, and soon."""

import jax
import numpy as np
import pytest

import jgmm
from tests.accelerators.cases import CASES
from tests.accelerators.compilers import TARGETS, chunk_of, compile_for, compiling_for, in_blocks
from tests.designs import START, X, Z, linear_data, linear_process, moment

# What a fit makes of these small samples is tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
DEVICES = ["a100", "v5e"]
MOST_SECONDS = 60  # for one program
REPLICATIONS = 64  # a TPU takes longer to compile more


def require_quick(programs):
    slowest = max(programs, key=lambda each: each.seconds)
    print(f"{len(programs)} programs; the slowest took {slowest.seconds:.1f} s")
    assert slowest.seconds < MOST_SECONDS, slowest.name


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", CASES)
def test_a_fit_and_a_study(name, device, count=REPLICATIONS):
    model, dgp = CASES[name]
    with in_blocks(), compiling_for(device) as programs:
        data = jax.tree.map(np.asarray, dgp(jax.random.key(1)))
        model.fit_moments(*data) if isinstance(data, tuple) else model.fit(data)
        of_fit = len(programs)
        assert of_fit or isinstance(model, jgmm.LinearIV | jgmm.DynamicPanel)
        assert chunk_of(lambda: jgmm.monte_carlo(model, dgp, replications=count)) == count
        assert len(programs) >= of_fit + 2
    require_quick(programs)


def test_a_large_chunk_of_many_products_for_a_tpu():
    test_a_fit_and_a_study("iterated, automatic HAC", "v5e", count=1000)


STUDIES = {
    "bootstrap": lambda: jgmm.bootstrap(
        jgmm.GMM(moment, START).fit(linear_data()), replications=REPLICATIONS
    ),
    "sizes, methods and collect": lambda: jgmm.monte_carlo(
        {name: jgmm.LinearIV("y", X, Z, method=name) for name in ("two-step", "iterated")},
        linear_process,
        design={"n": [180, 200]},
        replications=REPLICATIONS,
        collect=lambda fit: {"j": fit.j_test().p_value},
    ),
}


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", STUDIES)
def test_other_studies(name, device):
    with compiling_for(device) as programs:
        cells = 1 if name == "bootstrap" else 2  # which run together
        assert chunk_of(STUDIES[name]) == cells * REPLICATIONS
    require_quick(programs)


@pytest.mark.parametrize("name", ["long, qs", "smm, streamed"])
def test_float32_on_a_gpu(name):
    test_a_fit_and_a_study(name, "a100-float32")


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", ["long, qs", "smm, scan, antithetic"])
def test_estimate_within_the_users_jit(name, device):
    """There jgmm cannot set the compiler's options."""
    model, dgp = CASES[name]
    with compiling_for(device):
        jitted = jax.jit(jax.vmap(lambda key: model.estimate(dgp(key)).cov))
        keys = jax.random.split(jax.random.key(0), 64)
        require_quick([compile_for(TARGETS[device].platform, jitted, [keys])])
