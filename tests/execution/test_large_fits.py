"""Fits large enough to start on a portion of their rows or draws, and to run on threads."""

import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution import threads as pool
from jgmm.execution.sharing import blocks, rows
from tests import designs
from tests.designs import flat

ROWS = 600_001  # no block divides this


@pytest.fixture(scope="module")
def data():
    """Sorted by the outcome, so that no portion resembles the whole."""
    data = designs.linear_data(n=ROWS)
    return {name: each[np.argsort(data["y"])] for name, each in data.items()}


@pytest.fixture
def on_cores(monkeypatch):
    """Sets the number of cores, and checks at the end that threads did run a fit."""
    asked = []
    monkeypatch.setattr(rows, "_MOST_NUMPY_NUMBERS", 2**21)
    monkeypatch.setattr(blocks, "_CHEAP_OPERATIONS", 0)

    def choose(count):
        monkeypatch.setattr(blocks, "core_count", lambda: asked.append(count) or count)

    yield choose
    assert asked


def assert_textbook(result, expected):
    theta, cov, j, _ = expected
    assert result.converged
    assert_allclose([*flat(result.params), result.j_statistic], [*theta, j], rtol=1e-8)
    assert_allclose(result.cov, cov, rtol=1e-8)


@pytest.mark.slow
def test_any_number_of_cores_and_estimate_give_the_textbook_fit(data, on_cores):
    model, expected = jgmm.GMM(designs.moment, designs.START), designs.two_step(data)
    for cores in (1, 2, 6, 128):
        on_cores(cores)
        assert_textbook(model.fit(data), expected)
    assert_textbook(model.estimate(data), expected)


def test_matrix_columns_with_weights_and_a_gap(data, on_cores):
    on_cores(3)
    y, x, z = designs.matrices(data)
    weights = np.random.default_rng(1).uniform(0.5, 2, ROWS)
    z[ROWS - 2, 3] = np.nan
    model = jgmm.LinearIV("y", ["x"], ["z"])
    with pytest.raises(jgmm.JgmmError, match=f"'z' in 1 row.*first at row {ROWS - 2}"):
        model.fit({"y": y, "x": x, "z": z})
    result = model.fit({"y": y, "x": x, "z": z}, weights=weights, missing="drop")

    # Weighted moments are those of weighted instruments.
    kept = np.arange(ROWS) != ROWS - 2
    weighted = z[kept] * weights[kept, None]
    first = np.linalg.inv(weighted.T @ z[kept])
    columns = {name: each[kept] for name, each in data.items()}
    expected = designs.two_step(columns, first, instruments=weighted)
    assert_textbook(result, expected)


def test_clusters_are_summed_across_portions(data, on_cores):
    on_cores(4)
    groups = np.arange(ROWS) % 501

    def clustered(terms):
        sums = np.column_stack([np.bincount(groups, each) for each in terms.T])
        return sums.T @ sums / ROWS

    model = jgmm.GMM(designs.moment, designs.START, covariance=jgmm.Cluster(groups))
    assert_textbook(model.fit(data), designs.two_step(data, covariance=clustered))


def test_every_draw_counts_once(on_cores):
    random = np.random.default_rng(0)
    y, shocks = 1 + random.normal(size=300), random.normal(size=(2070, 300))
    model = jgmm.SMM(lambda mean, e: mean + e, jnp.mean, 0.0, shocks=shocks)
    error = shocks.mean(axis=1).std(ddof=1) * (1 + 1 / 2070) ** 0.5
    for cores in (1, 4):
        on_cores(cores)
        result = model.fit(y)
        assert_allclose([result.params, result.std_errors], [y.mean() - shocks.mean(), error])


@pytest.mark.slow
def test_threads_draw_the_shocks_that_estimate_draws(on_cores):
    on_cores(16)
    model = jgmm.SMM(
        designs.moving_average, designs.AUTOCOVARIANCES, designs.MA_START, shocks=(301,), draws=2100
    )
    result, estimate = model.fit(designs.ma_data()), model.estimate(designs.ma_data())
    assert_allclose(flat(result.params), flat(estimate.params), rtol=1e-8)
    assert_allclose(result.cov, estimate.cov, rtol=1e-7)


def test_numpy_sums_in_pieces_and_a_new_length_compiles_nothing(data, monkeypatch, compilations):
    model = jgmm.GMM(designs.moment, designs.START)
    for most in (rows._MOST_NUMPY_NUMBERS, 0):
        monkeypatch.setattr(rows, "_MOST_NUMPY_NUMBERS", most)
        assert_textbook(model.fit(data), designs.two_step(data))
        compilations.clear()
        shorter = {name: each[1234:] for name, each in data.items()}
        assert_textbook(model.fit(shorter), designs.two_step(shorter))
        assert not compilations


def test_a_bad_start_is_explained(data, on_cores):
    on_cores(2)
    with pytest.raises(jgmm.JgmmError, match="not finite at the start"):
        jgmm.GMM(designs.moment, {"b": 1e308, "a": 0.0}).fit(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "one-step", "covariance": jgmm.Homoskedastic()},
        {"method": "iterated", "covariance": jgmm.Robust(center=True)},
        {"method": "cue"},
        {"method": "et"},
        {"se": "windmeijer", "fixed": {"a": 1.0}},
        {"se": "misspecified", "bounds": {"b": (0, 5)}},
        {"weighting": "diagonal", "se_covariance": jgmm.HAC(lags=3)},
    ],
    ids=str,
)
def test_threads_agree_with_one_program(on_cores, options):
    on_cores(4)
    data = designs.linear_data(n=ROWS)
    model = jgmm.IV(designs.residual, designs.Z, designs.START, **options)
    result, estimate = model.fit(data), model.estimate(data)
    assert result.status == estimate.status == jgmm.Status.CONVERGED
    assert_allclose(flat(result.params), flat(estimate.params), rtol=1e-9)
    assert_allclose(result.j_statistic, estimate.j_statistic, rtol=1e-7)
    assert_allclose(result.cov, estimate.cov, rtol=1e-7)


@pytest.mark.slow
def test_a_result_keeps_its_data_through_edits_and_later_fits(data):
    model = jgmm.LinearIV("y", designs.X, designs.Z)
    mine = {name: each.copy() for name, each in data.items()}
    first = model.fit(mine)
    distance = first.d_test(fixed={"x": 2.0}).statistic
    for seed in (1, 2, 3):  # each of these leaves its buffers to the next
        for name, column in designs.linear_data(seed, ROWS).items():
            mine[name][:] = column
        z = designs.matrices(mine)[2]
        assert_textbook(model.fit(mine), designs.two_step(mine, np.linalg.inv(z.T @ z)))
        gc.collect()
    assert first.d_test(fixed={"x": 2.0}).statistic == distance


@pytest.mark.slow
@pytest.mark.parametrize("is_system", [True, False])
def test_matrix_columns_give_what_plain_ones_give(on_cores, is_system):
    on_cores(2)
    data = designs.linear_data(n=ROWS)
    packed = {"all": np.column_stack(list(data.values()))}

    def residuals(p, row):
        return jnp.array(
            [designs.residual(p, row), row["x"] - p["c"] * (row["z2"] + row["z3"]) - row["z1"]]
        )

    def fit(data, unpack):
        start, covariance = {**designs.START, "c": 0.0}, jgmm.Robust(center=True)

        def instruments(row):
            return jnp.array([unpack(row)[name] for name in designs.Z])

        def moment(p, row):
            return jnp.kron(residuals(p, unpack(row)), instruments(row))

        if is_system:
            return jgmm.IV(
                lambda p, row: residuals(p, unpack(row)), instruments, start, covariance=covariance
            ).fit(data)
        return jgmm.GMM(moment, start, covariance=covariance).fit(data)

    names = list(data)
    plain = fit(data, lambda row: row)
    matrix = fit(packed, lambda row: dict(zip(names, row["all"], strict=True)))
    assert_allclose(flat(matrix.params), flat(plain.params), rtol=1e-9)
    assert_allclose(matrix.moment_cov, plain.moment_cov, atol=1e-9)


def test_blas_gets_its_threads_back():
    def counts():
        return [each["num_threads"] for each in blas.info()]

    def fail(_):
        raise ZeroDivisionError

    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    if not blas.info():
        pytest.skip("NumPy's BLAS has no setting for its threads")
    with blas.limit(limits=2):
        before = counts()
        assert 1 in pool.in_threads(lambda _: counts(), range(2), 2)[0]
        assert pool.in_threads(lambda _: counts(), range(2), 2, only_waits=True)[0] == before
        with pytest.raises(ZeroDivisionError):
            pool.in_threads(fail, range(2), 2)
        with ThreadPoolExecutor(4) as callers:
            list(callers.map(lambda _: pool.in_threads(abs, range(2), 2), range(200)))
        assert counts() == before


@pytest.mark.slow
def test_blas_gets_its_threads_back_when_the_first_caller_leaves_first():
    code = """
import threading, threadpoolctl
from jgmm.execution import threads as pool

def counts():
    return [each["num_threads"] for each in threadpoolctl.threadpool_info()]

def call(has_begun, may_end, threads):
    pool.in_threads(lambda _: (has_begun.set(), may_end.wait()), range(2), threads)

def first():
    call(first_in, second_in, 2)
    first_out.set()
    second.join()

before, (first_in, second_in, first_out) = counts(), (threading.Event() for _ in range(3))
second = threading.Thread(target=lambda: (first_in.wait(), call(second_in, first_out, 3)))
second.start()
first()
print(counts() == before)
"""
    assert output_of(code) == "True"


@pytest.mark.slow
def test_a_thread_that_outlives_the_script_still_gets_its_sums():
    code = """
import threading
from jgmm.execution import threads as pool

def late():
    threading.main_thread().join()
    print(pool.in_threads(abs, [-1, -2, -3], 2))

threading.Thread(target=late).start()
"""
    assert output_of(code) == "[1, 2, 3]"


def output_of(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    return run.stdout.strip() or run.stderr
