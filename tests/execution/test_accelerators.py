"""Programs lower for GPU and TPU, and float32 works. Nothing here runs on an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jgmm
from tests import designs
from tests.designs import START, X, Z, flat, moment, residual


def rows(key):
    return {
        **designs.linear_process(key),
        "firm": jnp.arange(200) % 20,
        "day": jnp.arange(200) // 10,
    }


def series(key):
    return jax.random.normal(key, (100,))


def smm(simulate=designs.moving_average, **options):
    return jgmm.SMM(
        simulate, designs.AUTOCOVARIANCES, designs.MA_START, shocks=101, draws=4, **options
    ), series


MARKOV = jgmm.Markov(lambda p, last, e: (e, p["sigma"] * (e + p["b"] * last)), 0.0, burn_in=1)
CASES = {
    "one-step, clusters": (
        jgmm.GMM(moment, START, method="one-step", covariance=jgmm.Cluster("firm", "day")),
        rows,
    ),
    "iterated, automatic HAC": (
        jgmm.GMM(
            moment,
            START,
            method="iterated",
            covariance=jgmm.HAC("qs", bandwidth="andrews", prewhiten=True),
        ),
        rows,
    ),
    "cue, fixed HAC": (jgmm.GMM(moment, START, method="cue", covariance=jgmm.HAC(lags=20)), rows),
    "el": (jgmm.GMM(moment, START, method="el"), rows),
    "et": (jgmm.IV(residual, Z, START, method="et"), rows),
    "linear, homoskedastic": (
        jgmm.LinearIV("y", X, Z, covariance=jgmm.Homoskedastic(), se="windmeijer"),
        rows,
    ),
    "optimal instruments": (jgmm.IV(residual, jgmm.OptimalInstruments(Z), START), rows),
    "score, optax": (
        jgmm.GMM(
            jgmm.score(lambda p, r: -(residual(p, r) ** 2)),
            START,
            solver=jgmm.Optax(optax.adam(0.1)),
        ),
        rows,
    ),
    "smm, streamed": smm(MARKOV),
    "smm, bootstrap": smm(covariance=jgmm.Bootstrap(250), solver=jgmm.DerivativeFree()),
    "distance, starts": (
        jgmm.MinimumDistance(lambda t: t * jnp.ones(100), 0.0, starts=5),
        lambda key: (series(key), jnp.eye(100)),
    ),
}


@pytest.fixture
def float32():
    jgmm.set_precision("float32")
    yield
    jgmm.set_precision("float64")


@pytest.fixture
def lowered(monkeypatch):
    """The programs that would be compiled, each as a function and the shapes of its arguments."""
    found, jit = [], jax.jit

    def watched(function, **options):
        program = jit(function, **options)

        class Watched:
            def trace(self, *args):
                if not any(isinstance(each, jax.core.Tracer) for each in args):
                    found.append((program, args))
                return program.trace(*args)

            __call__ = staticmethod(program)

        return Watched() if "compiler_options" in options else program

    monkeypatch.setattr(jax, "jit", watched)
    return found


def check_lowering(name, platforms, lowered, as_accelerator, tmp_path):
    model, dgp = CASES[name]
    as_accelerator()
    # A checkpoint that cannot be made ends the study after its programs are traced.
    (blocked := tmp_path / "file").touch()
    with pytest.raises(OSError, match="Could not make"):
        jgmm.monte_carlo(model, dgp, replications=4, checkpoint=blocked / "folder")
    study = list(lowered)
    assert len(study) >= (1 if isinstance(model, jgmm.SMM) else 2)  # SMM searches as it concludes

    def estimate(key):
        data = dgp(key)
        return (
            model.estimate_moments(*data) if isinstance(data, tuple) else model.estimate(data)
        ).cov

    text = "".join(
        jax.export.export(program, platforms=platforms)(*args).mlir_module()
        for program, args in [*study, (jax.jit(estimate), [jax.random.key(0)])]
    )
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "stablehlo.while" in text
    assert not re.search(
        r"callback\W|xla_cpu_small_call|infeed|outfeed", re.sub(r"#loc.*", "", text)
    )
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_float64_lowers_for_cuda(name, lowered, as_accelerator, tmp_path):
    check_lowering(name, ["cuda"], lowered, as_accelerator, tmp_path)


@pytest.mark.quick_cases("et")
@pytest.mark.parametrize("name", CASES)
def test_float32_lowers_for_cuda_and_tpu(name, lowered, as_accelerator, tmp_path, float32):
    check_lowering(name, ["cuda", "tpu"], lowered, as_accelerator, tmp_path)


def test_float32_is_within_a_hundredth_of_an_error_or_flagged(float32):
    model = jgmm.GMM(moment, START)
    for seed in range(20):
        data = designs.linear_data(seed)
        result, (theta, cov, *_) = model.fit(data), designs.two_step(data)
        assert result.cov.dtype == np.float32
        assert np.all(np.abs(flat(result.params) - theta) < 0.01 * np.sqrt(np.diag(cov)))
        np.testing.assert_allclose(result.cov, cov, rtol=1e-3, atol=1e-6)
    with pytest.warns(jgmm.JgmmWarning, match="float32"):
        assert not model.fit({**data, "y": data["y"] + 1e5}).converged


@pytest.mark.slow
def test_a_checkpoint_of_another_precision_is_refused(tmp_path, request):
    def run():
        jgmm.monte_carlo(
            jgmm.GMM(lambda t, x: x - t, 0.0), series, replications=3, checkpoint=tmp_path
        )

    run()
    request.getfixturevalue("float32")
    with pytest.raises(jgmm.JgmmError, match="precision \\(float64 there, float32 here\\)"):
        run()
