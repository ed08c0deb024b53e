"""One compilation for many fits."""

import gc
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution import cache
from jgmm.execution.tracing import freshness
from tests import designs
from tests.designs import flat

OFFSET, LOADINGS = 0.0, np.array([1.0])


def held_bytes():
    gc.collect()
    sys._clear_type_cache()  # Python keeps the last few thousand attribute names that it looked up
    return tracemalloc.get_traced_memory()[0]


@pytest.mark.slow
def test_refits_neither_compile_nor_grow(compilations, monkeypatch):
    monkeypatch.setattr(freshness, "_MOST_DEAD_BYTES", 0)  # JAX's dead traces go at once
    jgmm.GMM(designs.moment, designs.START).fit(designs.linear_data())
    compilations.clear()
    tracemalloc.start()
    for seed in range(150):
        data = designs.linear_data(seed)
        result = jgmm.GMM(designs.moment, {"b": seed / 100, "a": seed}).fit(data)
        if seed == 50:
            before = held_bytes()
    growth = held_bytes() - before
    tracemalloc.stop()
    assert not compilations
    assert growth < 40_000
    assert_allclose(flat(result.params), designs.two_step(data)[0])


OPTIONS = [
    *({"method": method} for method in ("one-step", "iterated", "cue", "el", "et")),
    {"covariance": jgmm.HAC("qs", bandwidth="andrews", prewhiten=True)},
    {"covariance": jgmm.Cluster(np.arange(200) % 30), "method": "cue", "small_sample": True},
    {"covariance": jgmm.HAC(lags=2), "se": "windmeijer"},
    {"bounds": {"a": (-5, 5), "b": (0, None), "x": (0, None)}, "starts": 5},
    {"fixed": {"a": 1.0, "const": 1.0}},
]


def use_in_every_way(make, names):
    for options in OPTIONS:
        own = {
            option: {name: each for name, each in value.items() if name in names}
            for option, value in options.items()
            if isinstance(value, dict)
        }
        assert make(**{**options, **own}).fit(designs.linear_data()).converged
    for n in (31, 590, 2500):
        result = make().fit({**designs.linear_data(n=n), f"unread {n}": np.ones(n)})
    for test in ("wald", "d", "lm", "s", "k"):
        assert getattr(result, f"{test}_test")(fixed={names[0]: 2.0}).statistic > 0
    assert result.c_test(3).statistic > 0
    assert result.confidence_set({names[0]: np.linspace(1, 3, 41)}).pieces == 1
    assert "converged" in result.summary()


def test_options_lengths_and_tests_do_not_compile(compilations, on_the_cpu):
    def moment(p, row):  # softplus has a derivative rule of its own
        return designs.moment({**p, "b": 2 * p["b"] - jax.nn.softplus(p["b"])}, row)

    jgmm.GMM(moment, designs.START).fit(designs.linear_data())
    compilations.clear()
    use_in_every_way(lambda **options: jgmm.GMM(moment, designs.START, **options), ["b", "a"])
    assert not compilations


@pytest.mark.parametrize("is_imitated", [False, True], ids=["here", "gpu"])
def test_a_linear_model_compiles_nothing(compilations, as_accelerator, monkeypatch, is_imitated):
    if is_imitated:
        as_accelerator()
    monkeypatch.setattr(cache, "_entries", {})
    use_in_every_way(lambda **more: jgmm.LinearIV("y", designs.X, designs.Z, **more), designs.X)
    assert not compilations


@pytest.mark.slow
def test_a_simulator_compiles_once_for_all_methods(compilations):
    def fit(**options):
        parts = (designs.moving_average, designs.AUTOCOVARIANCES, designs.MA_START)
        return jgmm.SMM(*parts, shocks=301, draws=4, **options).fit(designs.ma_data())

    fit()
    compilations.clear()
    assert fit(method="iterated", key=3).converged
    assert fit(fixed={"b": 0.3}, bounds={"sigma": (0, 9)}, se="efficient").converged
    assert fit().d_test(fixed={"b": 0.0}).statistic > 0
    assert not compilations


def test_old_programs_are_dropped(compilations, monkeypatch, on_the_cpu):
    monkeypatch.setattr(cache, "_MOST_BYTES", 0)
    x = np.arange(10.0)
    for power in [*range(1, 8), 1]:
        compilations.clear()
        assert_allclose(
            jgmm.GMM(lambda t, x, k=power: x**k - t, 0.0).fit(x).params, (x**power).mean()
        )
    assert len(compilations) == 1


def test_new_args_and_equal_new_functions_do_not_compile(compilations, on_the_cpu):
    x = np.arange(10.0)
    jgmm.GMM(lambda t, x, shift: x + shift - t, 0.0).fit(x, args=(1.0,))
    assert len(compilations) == 1
    assert_allclose(
        jgmm.GMM(lambda t, x, shift: x + shift - t, 0.0).fit(x, args=(2.0,)).params, 6.5
    )
    assert len(compilations) == 1


@pytest.mark.slow
def test_a_jitted_helper_sees_a_changed_global(monkeypatch):
    @jax.jit
    def helper(x):
        return x + OFFSET

    model, x = jgmm.GMM(lambda t, x: helper(x) * LOADINGS - t, 0.0), np.arange(10.0)
    assert_allclose(model.estimate(x).params, 4.5)
    LOADINGS[0] = 2
    assert_allclose(model.estimate(x).params, 9)
    monkeypatch.setitem(globals(), "OFFSET", 1.0)
    assert_allclose(model.estimate(x).params, 11)


@pytest.mark.slow
def test_vmap_under_jit_equals_a_loop_and_isolates_a_failure():
    model = jgmm.GMM(designs.moment, designs.START)
    sets = [designs.linear_data(seed) for seed in range(4)]
    sets[2]["y"][5] = np.nan
    batch = jax.jit(jax.vmap(model.estimate))(jax.tree.map(lambda *each: jnp.stack(each), *sets))
    assert batch.status.tolist() == [0, 0, jgmm.Status.NON_FINITE, 0]
    for index in (0, 1, 3):
        result = model.fit(sets[index])
        assert_allclose(batch.params["b"][index], result.params["b"], rtol=1e-10)
        assert_allclose(batch.cov[index], result.cov, rtol=1e-9)
    assert model.estimate(sets[0], start={"b": np.nan}).status == jgmm.Status.NON_FINITE


def test_import_changes_no_setting_and_float32_must_be_chosen(tmp_path):
    script = f"""
import sys, jax, numpy as np
before = dict(jax.config.values)
import jgmm
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {{"pandas", "matplotlib", "optax", "tqdm", "scipy.stats"}} & set(sys.modules)
model = jgmm.GMM(lambda t, x: x - t, 0.0)
try:
    model.fit(np.arange(5.0))
except jgmm.JgmmError as error:
    print(error)
jgmm.set_precision("float64")
jgmm.set_cache({str(tmp_path)!r})
print(model.fit(np.arange(5.0)).params)
"""
    out = designs.output_of(designs.python("-c", script))
    assert 'jgmm.set_precision("float64")' in out
    assert out.endswith("2.0\n")
    assert any(tmp_path.iterdir())


def test_functions_that_differ_only_in_the_form_of_their_output():
    result = jgmm.GMM(lambda t, x: x - t, 0.0).fit(np.arange(10.0))
    bare, in_tuple = result.transform(lambda t: 2 * t), result.transform(lambda t: (2 * t,))
    assert_allclose(bare.params, 9)
    assert in_tuple.params == (bare.params,)
