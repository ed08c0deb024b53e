"""Designs and the user's own estimators, against the studies and fits that one would run alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from jgmm.problems.rows import RowProblem
from tests import designs
from tests.designs import START, X, Z, flat

TRUTH = {"b": 2.0, "a": 1.0}


def dgp(key, n, strength=1.0):
    data = designs.linear_process(key, n=n, strength=strength)
    return data | {"firm": np.arange(n) // 3, "w": 1 + data["z1"] ** 2}


def gmm(**options):
    return jgmm.GMM(designs.moment, START, **options)


def assert_is_the_fit(study, model, number=1, **options):
    fit = model.fit(study.data(number), **options)
    for name in ("params", "std_errors"):
        ours = [each[number] for each in getattr(study, name).values()]
        assert_allclose(ours, flat(getattr(fit, name)), rtol=1e-7)
    assert_allclose(study.j_statistic[number], fit.j_statistic, rtol=1e-6)
    assert f"Observations  {fit.n_obs}\n" in study.summary()


@pytest.mark.slow
@pytest.mark.usefixtures("on_the_cpu")
def test_methods_and_cells_share_their_programs(compiled_route, compilations):
    models = {method: gmm(method=method) for method in ("one-step", "two-step", "iterated")}

    def run(replications=20, **design):
        return jgmm.monte_carlo(models, dgp, design=design, truth=TRUTH, replications=replications)

    studies = run(n=[40, 300], strength=[0.5, 1.5])
    assert len(compilations) <= 2 + 1 + 2  # the data of each size, one search and two conclusions
    compilations.clear()
    more = run(30, n=[40, 300, 129], strength=[0.5, 0.7])
    assert len(compilations) == 1
    assert list(studies)[:2] == [("one-step", 40, 0.5), ("one-step", 40, 1.5)]
    assert_array_equal(
        more["iterated", 40, 0.5].params["b"][:20], studies["iterated", 40, 0.5].params["b"]
    )
    for (method, *_), study in studies.items():
        assert_is_the_fit(study, models[method])
    alone = dgp(jax.random.key(0), 40)
    assert studies["two-step", 40, 1.5].data(0).keys() == alone.keys()


def controlled(p, row, first):
    control = row["x"] - first["z1"] * row["z1"] - first["z2"] * row["z2"]
    error = row["y"] - p["a"] - p["b"] * row["x"] - p["c"] * control
    return error * jnp.array([1, row["x"], control, row["w"]])


PADDED = {
    "default lags, small sample": gmm(covariance=jgmm.HAC(center=True), small_sample=True),
    "clusters, cue": gmm(covariance=jgmm.Cluster("firm"), method="cue", small_sample=True),
    "andrews, prewhitened": gmm(covariance=jgmm.HAC("parzen", bandwidth="andrews", prewhiten=True)),
    "newey-west, qs": gmm(covariance=jgmm.HAC("qs", bandwidth="newey-west")),
    "truncated, windmeijer": gmm(covariance=jgmm.HAC("truncated"), se="windmeijer"),
    "homoskedastic": jgmm.LinearIV("y", X, Z, covariance=jgmm.Homoskedastic(), small_sample=True),
    "el": gmm(method="el"),
    "misspecified": gmm(se="misspecified"),
    "misspecified, clusters": gmm(se="misspecified", covariance=jgmm.Cluster("firm")),
    "absorbed, clusters": jgmm.LinearIV(
        "y",
        ["x"],
        ["z1", "z2"],
        absorb=["firm"],
        covariance=jgmm.Cluster("firm"),
        small_sample=True,
    ),
    "after, clusters": jgmm.GMM(
        controlled,
        {"a": 0.0, "b": 0.0, "c": 0.0},
        after=jgmm.LinearIV("x", ["z1", "z2"], absorb=["firm"], small_sample=True),
        covariance=jgmm.Cluster("firm"),
    ),
    "after, lags": jgmm.GMM(
        controlled,
        {"a": 0.0, "b": 0.0, "c": 0.0},
        after=jgmm.LinearIV("x", ["z1", "z2"], ["z1", "z2", "w"]),
        covariance=jgmm.HAC(),
    ),
    "cue, centred": gmm(method="cue", covariance=jgmm.Robust(center=True)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
@pytest.mark.parametrize("name", PADDED)
def test_padding_disturbs_nothing_that_depends_on_n(name, compiled_route, monkeypatch):
    def counted(problem, *others):
        sizes.append(problem.n)
        return padded(problem, *others)

    sizes, padded = [], RowProblem.padded
    monkeypatch.setattr(RowProblem, "padded", counted)
    weights = "w" if "clusters" in name or "homoskedastic" in name else None
    studies = jgmm.monte_carlo(
        PADDED[name], dgp, design={"n": [90, 500]}, replications=3, weights=weights
    )
    assert sizes == [90, 500]
    for study in studies.values():
        assert_is_the_fit(study, PADDED[name], weights=weights)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
@pytest.mark.parametrize("name", PADDED)
def test_long_padding_disturbs_nothing_in_one_batch_on_a_gpu(name, compiled_route, request):
    weights = "w" if "clusters" in name or "homoskedastic" in name else None
    options = {"design": {"n": [90, 500]}, "replications": 8, "weights": weights}
    expected = jgmm.monte_carlo(PADDED[name], dgp, **options)
    request.getfixturevalue("as_wide_gpu")
    found = jgmm.monte_carlo(PADDED[name], dgp, **options)
    for ours, theirs in zip(found.values(), expected.values(), strict=True):
        assert ours.converged.all()
        assert_allclose(flat(ours.params), flat(theirs.params), atol=1e-6)
        assert_allclose(flat(ours.std_errors), flat(theirs.std_errors), rtol=1e-5)


def f_statistics(fit):
    return jnp.array(jax.tree.leaves(fit.weak_instruments()))


def all_tests(fit):
    null = {"fixed": {"x": 2.0}}
    found = [getattr(fit, f"{name}_test")(**null) for name in ("d", "lm", "s", "k")]
    found += [fit.c_test("z2"), fit.sargan_test()]
    return jnp.append(f_statistics(fit), jnp.array([each.statistic for each in found]))


TESTED = {
    "strength": (jgmm.Homoskedastic(), f_statistics),
    "homoskedastic": (jgmm.Homoskedastic(), all_tests),
    "clusters": (jgmm.Cluster("firm", center=True), all_tests),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(TESTED))
def test_padding_disturbs_nothing_that_is_collected(name):
    covariance, collect = TESTED[name]
    study = jgmm.monte_carlo(
        jgmm.LinearIV("y", X, Z, covariance=covariance),
        dgp,
        design={"n": [91, 300]},
        replications=2,
        collect=collect,
        weights=None if name == "strength" else "w",
    )[91]
    assert_allclose(study.collected[1], collect(study.refit(1)), rtol=1e-6)


@pytest.mark.slow
def test_a_resample_measures_strength_on_its_own_rows():
    """For homoskedastic errors, Kleibergen and Paap's F is Cragg and Donald's."""
    fit = jgmm.LinearIV("y", X, Z, covariance=jgmm.Homoskedastic()).fit(designs.linear_data())
    found = jgmm.bootstrap(fit, replications=3, collect=f_statistics).collected
    assert_allclose(found[:, 1], found[:, 0])
    assert len(set(found[:, 0])) == 3


@pytest.mark.slow_cases("4")
@pytest.mark.parametrize("chunk_size", [None, 4])
def test_a_cell_is_the_study_run_alone(chunk_size):
    def model(draws):
        return jgmm.SMM(lambda p, e: p["mean"] + e, jnp.mean, {"mean": 0.0}, shocks=30, draws=draws)

    options = {"replications": 6, "key": 3, "chunk_size": chunk_size}
    cells = [{"draws": 1, "level": 2}, {"draws": 1, "level": 5}, {"draws": 4, "level": 5}]
    studies = jgmm.monte_carlo(model, design=cells, truth=lambda level: {"mean": level}, **options)
    for draws, level in studies:
        alone, cell = (
            jgmm.monte_carlo(model(draws), truth={"mean": level}, **options),
            studies[draws, level],
        )
        assert_allclose(cell.params["mean"], alone.params["mean"], rtol=1e-12)
        assert_allclose(cell.refit(5).std_errors["mean"], alone.std_errors["mean"][5], rtol=1e-9)
        assert cell.truth == {"mean": level}


@pytest.mark.slow
@pytest.mark.usefixtures("on_the_cpu")
def test_numbers_within_a_loop_need_no_program_of_their_own(compiled_route, compilations):
    def process(key, rho):
        return jax.lax.scan(lambda x, e: (rho * x + e,) * 2, 0.0, jax.random.normal(key, (40,)))[1]

    def run(*rho):
        return jgmm.monte_carlo(
            jgmm.GMM(lambda t, x: x - t, 0.0), process, design={"rho": rho}, replications=3
        )

    run(0.1)
    compilations.clear()
    studies = run(0.0, 0.5, -0.9)
    assert not compilations
    shocks = studies[0.0].data(2)
    assert_allclose(studies[0.5].params[2], (shocks @ (2 - 0.5 ** np.arange(40)[::-1])) / 40)


@pytest.mark.slow
def test_a_design_with_a_grid_text_and_a_checkpoint(tmp_path):
    def process(key, truth, errors, n):
        draw = {"normal": jax.random.normal, "laplace": jax.random.laplace}[errors]
        return truth["theta"] + draw(key, (n,))

    def run(replications, n=(10, 20), **options):
        return jgmm.monte_carlo(
            jgmm.GMM(lambda t, x: x - t, 0.0),
            process,
            design={"errors": ["normal", "laplace"], "n": np.array(n)},
            grid={"theta": [0.0, 1.0]},
            replications=replications,
            collect=lambda fit: (
                fit.params - fit.replication.truth["theta"] + fit.replication.design["n"]
            ),
            **options,
        )

    run(3, checkpoint=tmp_path / "folder")
    studies = run(5, checkpoint=tmp_path / "folder")
    study = studies["laplace", 20, 1.0]
    assert_allclose(study.params, [study.data(number).mean() for number in range(5)])
    assert_allclose(study.collected, study.params + 19)
    assert sum(len(np.load(each)["tasks"]) for each in tmp_path.glob("folder/chunk-*")) == 40
    with pytest.raises(jgmm.JgmmError, match="differs in the design"):
        run(5, n=(10, 30), checkpoint=tmp_path / "folder")
    studies.save(tmp_path / "file.npz")
    assert jgmm.load(tmp_path / "file.npz").table(errors=True) == studies.table(errors=True)


MEAN = jgmm.GMM(lambda p, x: x - p["mean"], {"mean": 0.0})


def noise(key, n=20, unused=None):
    return jax.random.normal(key, (n,))


@pytest.mark.parametrize(
    ("process", "options", "name"),
    [
        (noise, {"design": {"size": [10]}}, "'size' in the design"),
        (noise, {"design": {"n": [10, 20], "unused": [1, 2]}}, "'unused' in the design"),
        (
            lambda key, t: t["mean"] + noise(key),
            {"grid": {"Mean": [0, 1]}, "truth": {"mean": 0}},
            "'Mean' in the grid",
        ),
    ],
)
def test_a_name_that_nothing_reads(process, options, name):
    with pytest.warns(jgmm.JgmmWarning, match=f"Nothing reads {name}"):
        assert len(jgmm.monte_carlo(MEAN, process, replications=3, **options).warnings) == 1


@pytest.mark.parametrize(
    ("model", "process", "options", "words"),
    [
        (MEAN, lambda key, t: noise(key, t["n"]), {"grid": {"n": [5, 9]}}, "grid.*design="),
        (MEAN, noise, {"grid": {"errors": ["t"]}}, "design="),
        (MEAN, noise, {"design": {"n": 5}}, "dict of lists"),
        (MEAN, noise, {"design": {"n": []}}, "no cell"),
        (MEAN, noise, {"design": {"n": [5, 5]}}, "twice"),
        (MEAN, noise, {"design": [{"n": 5}, {"m": 5}]}, "same names"),
        (MEAN, noise, {"design": {"unused": [np.exp]}}, "Give each choice a name"),
        ({"own": lambda data: data}, noise, {"design": {"n": [5]}}, "jgmm.Estimator"),
        ({"a": MEAN}, noise, {"design": {"model": [1]}}, "Rename one"),
        (jgmm.Estimator(jnp.mean), noise, {}, "or the pair"),
        (
            {"a": MEAN, "b": MEAN},
            noise,
            {"collect": lambda fit: fit.wald_test("maen = 0")},
            "Did you mean",
        ),
    ],
)
def test_mistakes(model, process, options, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        jgmm.monte_carlo(model, process, replications=2, **options)


def least_squares(data, xp):
    x = data["x"] - data["x"].mean()
    slope = x @ data["y"] / (x @ x)
    return {"b": slope}, {"b": xp.std(data["y"] - slope * x) / xp.sqrt(x @ x)}


@pytest.mark.slow
def test_own_estimators_and_tests_that_do_not_apply():
    def fragile(data):
        return np.linalg.inv(np.eye(1) * (data["y"][0] > 0)) and least_squares(data, np)

    linear = jgmm.LinearIV("y", X, Z, method="one-step")
    models = {
        "gmm": gmm(),
        "jax": jgmm.Estimator(lambda data: least_squares(data, jnp)),
        "numpy": jgmm.Estimator(fragile, jit=False),
        "no errors": jgmm.Estimator(lambda data: ({"b": jnp.median(data["y"]), "a": 0.0}, None)),
        "result": jgmm.Estimator(linear.fit, jit=False),
    }

    def collect(fit):
        return {
            "wald": fit.wald_test("b = 2"),
            "s": fit.s_test(fixed={"b": 2.0, "a": 1.0}),
            "first": fit.replication.data["y"][0],
            "draw": jax.random.normal(fit.replication.key),
            "letters": len(fit.replication.model),
        }

    with pytest.warns(jgmm.JgmmWarning, match="numpy: .* failed.*LinAlgError"):
        studies = jgmm.monte_carlo(
            models, lambda key: dgp(key, 50), truth=TRUTH, replications=12, collect=collect
        )
    sets = [studies["gmm"].data(number) for number in range(12)]
    slopes, is_fine = (
        [np.polyfit(x["x"], x["y"], 1)[0] for x in sets],
        np.array([x["y"][0] > 0 for x in sets]),
    )
    own = studies["jax"]
    assert_allclose(own.params["b"], slopes)
    assert_allclose(studies["numpy"].params["b"], np.where(is_fine, slopes, np.nan))
    assert_allclose(
        own.collected["wald"].statistic, ((own.params["b"] - 2) / own.std_errors["b"]) ** 2
    )
    assert_allclose(studies["result"].j_statistic, [linear.fit(x).j_statistic for x in sets])
    assert np.isnan([own.rejection_rate("s"), studies["no errors"].rejection_rate("wald")]).all()
    assert np.isfinite(studies["gmm"].collected["s"].statistic).all()
    assert "s_test does not apply" in own.summary()
    assert "s_test does not apply" in " ".join(str(studies.table(["s"])).split())
    for name in ("gmm", "jax", "result"):
        found = studies[name].collected
        assert_allclose(found["first"], [x["y"][0] for x in sets])
        assert_allclose(found["draw"], own.collected["draw"])
        assert found["letters"][0] == len(name)
    assert len(set(own.collected["draw"]) | set(sets[0]["z1"])) == 12 + 50
    with pytest.raises(jgmm.JgmmError, match="study.data"):
        own.refit(0)


def test_unknown_covariances_give_no_joint_test():
    own = jgmm.Estimator(lambda x: (x[:2], jnp.ones(2)))
    study = jgmm.monte_carlo(
        own,
        noise,
        replications=2,
        collect=lambda fit: {
            "joint": fit.wald_test("theta = 0"),
            "sum": fit.transform(jnp.sum).std_errors,
            "one": fit.transform(lambda t: 3 * t[0]).std_errors,
        },
    )
    assert np.isnan([study.collected["joint"].statistic, study.collected["sum"]]).all()
    assert_allclose(study.collected["one"], 3)


INNER = {
    "rows": gmm(),
    "clusters": gmm(covariance=jgmm.Cluster("group")),
    "blocks": gmm(covariance=jgmm.HAC(bandwidth="andrews")),
    "stages": PADDED["after, clusters"],
}


@pytest.mark.quick_cases("rows")
@pytest.mark.parametrize("name", list(INNER))
def test_a_bootstrap_inside_collect_is_that_of_the_fit(name):
    def figures(fit, key):
        found = jgmm.bootstrap(fit, replications=19, key=key)
        return {
            "error": found.bootstrap_std_errors["b"],
            "ends": found.conf_int(0.8, "percentile-t")["b"],
            "p": found.bootstrap_j_p_value,
            "ratio": fit.transform(lambda p: p["a"] / p["b"]).std_errors,
        }

    def collect(fit):
        key = fit.replication.key
        return figures(fit, key) | {"key": jax.random.key_data(key)}

    def process(key, n):
        return dgp(key, n) | {"group": jnp.arange(n) // 4}

    study = jgmm.monte_carlo(
        INNER[name],
        process,
        design={"n": [80] + [100] * (name != "rows")},
        replications=3,
        collect=collect,
    )[80]
    expected = figures(study.refit(2), study.collected["key"][2].astype(np.uint32))
    for place, value in expected.items():
        assert_allclose(study.collected[place][2], value, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("on_the_cpu")
def test_a_short_study_compiles_no_estimator_and_repeats_its_digits(compilations):
    def run(key, replications=100):
        model = jgmm.GMM(lambda t, x: jnp.array([x - t, (x - t) ** 5]), 0.0)
        return jgmm.monte_carlo(model, noise, replications=replications, key=key).params

    first = run(0)
    for key in (1, 2):
        run(key)
    assert not any("in_turn" in each["fun_name"] for each in compilations)
    assert_allclose(run(0, 400)[:100], first, atol=1e-8)
    assert any("in_turn" in each["fun_name"] for each in compilations)
    assert_array_equal(run(0), first)  # by its own route, though the programs are now compiled
