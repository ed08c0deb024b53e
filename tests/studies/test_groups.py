"""On an accelerator, which this CPU imitates, the cells and models of one program run together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.execution import machine
from jgmm.execution.sharing import compile_ahead, joining
from jgmm.studies.compiling.groups import Group
from jgmm.studies.running import job


@pytest.fixture
def batches(monkeypatch, as_accelerator):
    """The length of each batch that a first search runs."""
    seen, run = [], joining.Call.run

    def watched(call):
        if call.function.__name__ == "_first_search" and not compile_ahead.is_dry_run():
            seen.append(len(call.args[0].values))
        return run(call)

    as_accelerator()
    monkeypatch.setattr(joining.Call, "run", watched)
    return seen


def two_series(key, n, scale):
    return 1 + jax.random.normal(key, (n, 2)) * jnp.array([1, scale])


def common_mean(**options):
    return jgmm.GMM(lambda mean, row: row - mean, 0.0, **options)


def weighted_mean(rows, weight):
    return (weight @ rows.mean(axis=0)).sum() / weight.sum()


def two_step(rows):
    gaps = rows - rows.mean()
    return weighted_mean(rows, np.linalg.inv(gaps.T @ gaps))


def test_each_cell_and_model_keeps_its_own_size_weight_and_steps(batches):
    weights = {"equal": np.eye(2), "first": np.diag([9.0, 1.0])}
    models = {x: common_mean(method="one-step", initial_weight=w) for x, w in weights.items()}
    models["two-step"] = common_mean(initial_weight=np.eye(2))
    design = {"n": [45, 50], "scale": [0.5, 3.0]}
    studies = jgmm.monte_carlo(models, two_series, design=design, replications=9)
    assert batches == [3 * 4 * 9]
    for place, study in enumerate(studies.values()):
        weight = [*weights.values(), None][place // 4]
        samples = [study.data(each) for each in range(9)]
        expected = [two_step(x) if weight is None else weighted_mean(x, weight) for x in samples]
        assert_allclose(study.params, expected)


def test_a_model_may_capture_an_array_that_is_on_the_device(batches):
    scales = jnp.array([3.0, 1.0])
    model = jgmm.GMM(
        lambda mean, row: scales * (row - mean), 0.0, method="one-step", initial_weight=np.eye(2)
    )
    study = jgmm.monte_carlo(model, lambda key: two_series(key, 50, 2.0), replications=9)
    assert batches == [9]
    expected = [weighted_mean(study.data(each), np.diag([9, 1])) for each in range(9)]
    assert_allclose(study.params, expected)


def test_a_short_study_compiles_nothing_for_a_gpu(batches, as_wide_gpu, monkeypatch):
    def hosted(*arguments):
        places.append(machine.platform())
        return on_the_host(*arguments)

    on_the_host, places = job.on_the_host, []
    monkeypatch.setattr(job, "on_the_host", hosted)
    study = jgmm.monte_carlo(common_mean(), lambda key: two_series(key, 50, 2.0), replications=9)
    assert (batches, places) == ([], ["cpu"] * 9)
    assert_allclose(study.params, [two_step(study.data(each)) for each in range(9)])


@pytest.mark.quick_cases("padded")
@pytest.mark.parametrize(
    ("spare", "longer", "lengths"),
    [(2**23, 300, [18]), (1, 300, [9, 9]), (2**23, 400, [9, 9])],
    ids=["padded", "too much work", "too unlike"],
)
def test_a_gpu_pads_a_short_sample_if_it_has_time_to_spare(
    batches, as_wide_gpu, compiled_route, monkeypatch, spare, longer, lengths
):
    monkeypatch.setattr("jgmm.execution.sharing.batches._SPARE_NUMBERS", spare)
    design = {"n": [10, longer], "scale": [2.0]}
    studies = jgmm.monte_carlo(common_mean(), two_series, design=design, replications=9)
    assert batches == lengths
    for study in studies.values():
        assert_allclose(study.params, [two_step(study.data(each)) for each in range(9)])


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [None, 40, 5])
def test_data_sets_of_several_lengths_in_any_order(batches, chunk_size):
    random = np.random.default_rng(0)
    lengths = [41] * 50 + [20] * 3 + random.permutation([45] * 33 + [50] * 37).tolist()
    samples = [random.normal(1, [1, 2], size=(each, 2)) for each in lengths]
    study = jgmm.fit_many(common_mean(), samples, chunk_size=chunk_size)
    assert_allclose(study.params, [two_step(each) for each in samples])
    if chunk_size == 5:  # too few places to share among three cells
        assert set(batches) == {5}
    else:
        assert (len(set(batches)), len(batches)) == (1, 3 if chunk_size else 1)


@pytest.mark.slow
def test_a_cell_may_have_no_task_in_a_chunk_or_too_many(batches, monkeypatch):
    """That is how a worker or a resumed checkpoint can get them."""
    monkeypatch.setattr(Group, "in_order", lambda _, tasks: tasks)
    random = np.random.default_rng(1)
    samples = [random.normal(1, [1, 2], size=(each, 2)) for each in [45] * 40 + [50] * 40]
    study = jgmm.fit_many(common_mean(), samples, chunk_size=40)
    assert_allclose(study.params, [two_step(each) for each in samples])
    assert batches == [44] * 4


@pytest.mark.slow
def test_a_lack_of_memory_parts_the_cells_and_loses_nothing(batches, monkeypatch):
    def limited(call):
        if len(call.args[0].values) > 5 and not compile_ahead.is_dry_run():
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(call)

    run = joining.Call.run
    monkeypatch.setattr(joining.Call, "run", limited)
    design = {"n": [50], "scale": [0.5, 3.0]}
    studies = jgmm.monte_carlo(common_mean(), two_series, design=design, replications=10)
    assert set(batches) == {5}
    for study in studies.values():
        assert_allclose(study.params, [two_step(study.data(each)) for each in range(10)])


@pytest.mark.slow
def test_cue_and_collect_with_rows_of_several_widths_give_the_cpus_results(as_accelerator):
    def study():
        return jgmm.monte_carlo(
            {each: common_mean(method=each) for each in ("two-step", "cue")},
            lambda key, n: two_series(key, n, 2.0),
            design={"n": [44, 50]},
            replications=12,
            collect=lambda fit: {"j": fit.j_test().p_value, "tail": fit.replication.data[42:, 0]},
        )

    expected = study()
    as_accelerator()
    for ours, theirs in zip(study().values(), expected.values(), strict=True):
        assert_allclose(ours.params, theirs.params, rtol=1e-7)
        jax.tree.map(
            lambda a, b: assert_allclose(a, b, rtol=1e-6), ours.collected, theirs.collected
        )


@pytest.mark.slow
def test_simulations_keep_their_own_targets_and_shocks(as_accelerator):
    """Large constants that differ cannot be given to each replication, so those cells run apart."""
    regressors = np.random.default_rng(0).normal(size=(2, 5000))

    def model(place, start):
        return jgmm.SMM(
            lambda b, shocks: b * regressors[place] + shocks,
            lambda y: jnp.array([y @ regressors[place] / 5000]),
            start,
            shocks=5000,
            draws=2,
            covariance_draws=20,
        )

    def study():
        design = {"place": [0, 1], "start": [0.5, 2.0]}
        return jgmm.monte_carlo(model, design=design, truth=1.0, replications=16)

    expected = study()
    as_accelerator()
    for ours, theirs in zip(study().values(), expected.values(), strict=True):
        assert_allclose([ours.params, ours.std_errors], [theirs.params, theirs.std_errors], 1e-7)
