"""From the defaults of a structural fit to what a paper reports of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jgmm

SLOPES = np.array([[1.0, 0, 1], [1, 1, 0.5], [0, 2, -1], [1, -1, 2]])
VALUES, COV = np.array([2.1, 3.4, 3.1, 1.2]), 0.01 * (np.eye(4) + 0.3)
START = {"a": 0.0, "b": 0.0, "c": 1.0}


def line(p):
    found = SLOPES @ jnp.array([p["a"], p["b"], p["c"]])
    return {"early": found[:3], "late": found[3]}


def distance(**options):
    return jgmm.MinimumDistance(line, START, **{"fixed": {"c": 1.0}, **options})


def bread(weight, rows=slice(None)):
    g = SLOPES[rows, :2]
    return np.linalg.solve(g.T @ weight @ g, g.T @ weight)


def test_a_known_covariance_takes_one_step():
    fit = distance().fit_moments(VALUES, COV)
    assert_allclose(fit._values[:2], bread(np.linalg.inv(COV)) @ (VALUES - SLOPES[:, 2]))
    assert fit.first_step_params == fit.params
    assert "optimal, in one step" in fit.summary()
    assert_allclose(fit.d_test("a = 1").statistic, fit.wald_test("a = 1").statistic)
    scaled = distance(method="one-step", initial_weight="diagonal").fit_moments(
        VALUES, np.diag([1.0, 2, 3, 4])
    )
    assert_allclose(scaled.weight, np.diag(1 / np.arange(1, 5)))


def test_a_singular_omega_is_refused_before_the_search():
    calls = []

    def simulate(p, e):
        calls.append(p)
        return p + e

    def shares(y):
        return {"low": (y < 0).mean(), "high": (y >= 0).mean(), "mean": y.mean()}

    for covariance in ("simulated", jgmm.Bootstrap()):
        model = jgmm.SMM(
            simulate, shares, 1.0, shocks=200, draws=2, jit=False, covariance=covariance
        )
        with pytest.raises(jgmm.JgmmError, match="'high' is a linear combination of 'low'"):
            model.fit(np.random.default_rng(0).normal(size=200))
        assert len(set(calls)) == 1


def test_a_first_step_that_crawls_gives_way():
    """One statistic is a million times the others, and bends."""

    def statistics(y):
        return np.array([y.mean(), y.var(), 1e6 * (y**4).mean(), (y**3).mean()])

    data = 1 + 2 * np.random.default_rng(0).normal(size=500)
    options = {"shocks": 500, "draws": 4, "jit": False, "bounds": {"s": (0.01, None)}}
    fit, scaled = (
        jgmm.SMM(
            lambda p, e: p["m"] + p["s"] * e,
            statistics,
            {"m": 30.0, "s": 0.3},
            initial_weight=each,
            **options,
        ).fit(data)
        for each in (None, "diagonal")
    )
    assert abs(fit._values - scaled._values).max() < 0.5 * scaled._errors.min()
    assert fit.evaluations < scaled.evaluations + 200


def test_named_exceptions_reject_a_point():
    def root(p):
        if p > 4.2:
            raise FloatingPointError("no equilibrium")
        return np.exp(p) * np.ones(2)

    fit = jgmm.MinimumDistance(root, 3.0, jit=False, reject=FloatingPointError).fit_moments(
        [66.0, 66], np.eye(2)
    )
    assert_allclose(fit.params, np.log(66), atol=0.1 * fit.std_errors)
    with pytest.raises(jgmm.JgmmError, match="starting values.*in reject: FloatingPointError"):
        jgmm.MinimumDistance(root, 5.0, jit=False, reject=FloatingPointError).fit_moments(
            [66.0, 66], np.eye(2)
        )


def test_untargeted_statistics(tmp_path):
    fit = distance(targets="early").fit_moments(VALUES, COV)
    gap = np.r_[-SLOPES[3, :2] @ bread(np.linalg.inv(COV[:3, :3]), slice(3)), 1]
    late = fit.fit_table().to_frame().loc["late"]
    assert_allclose(
        [late.gap, late.std_error], [gap @ (VALUES - SLOPES[:, 2]), (gap @ COV @ gap) ** 0.5]
    )
    assert fit.j_test().df == 1
    fit.save(tmp_path / "fit.npz")
    assert jgmm.load(tmp_path / "fit.npz").fit_table() == fit.fit_table()
    both = jgmm.compare(
        {"some": fit, "all": distance().fit_moments(VALUES, COV)}, moments=True
    ).to_frame()
    assert list(both.columns) == ["data", "some", "some t", "all", "all t"]
    assert_allclose(both.loc["late", "some"], late.model)
    assert_allclose(distance(targets="early").fit_moments(VALUES[:3], COV[:3, :3]).cov, fit.cov)


def test_calibrated_parameters_with_errors_of_their_own():
    fit = distance(fixed_cov={"c": 0.04}).fit_moments(VALUES, COV)
    total = COV + 0.04 * np.outer(SLOPES[:, 2], SLOPES[:, 2])
    mapping = bread(np.linalg.inv(total))
    assert_allclose(fit.cov[:2, :2], mapping @ total @ mapping.T)
    assert_allclose(fit.sensitivity(to="fixed").matrix[:, 0], response := -mapping @ SLOPES[:, 2])
    variance = mapping[0] @ COV @ mapping[0] + 0.04 * (1 + response[0]) ** 2
    assert_allclose(fit.transform(lambda p: p["a"] + p["c"]).std_errors ** 2, variance)


def test_worst_case_errors():
    errors = np.array([0.1, 0.2, 0.3, 0.1])
    fit, mapping = distance().fit_moments(VALUES, std_errors=errors), bread(np.diag(errors**-2.0))
    assert_allclose(fit._errors[:2], abs(mapping) @ errors)
    assert_allclose(
        fit.transform(lambda p: p["a"] - p["b"]).std_errors, abs(mapping[0] - mapping[1]) @ errors
    )
    assert "unknown" in fit.j_test().reason
    with pytest.raises(jgmm.JgmmError, match="joint test"):
        fit.wald_test("a = 0, b = 0")


def test_functions_that_are_plain_or_jump():
    fit = distance().fit_moments(VALUES, COV)
    exact = fit.transform(lambda p: jax.scipy.stats.norm.cdf(p["a"] - p["b"]))
    assert_allclose(
        fit.transform(lambda p: stats.norm.cdf(p["a"] - p["b"])).std_errors,
        exact.std_errors,
        rtol=1e-6,
    )
    luck = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    share = fit.transform(lambda p: (p["a"] - p["b"] > luck).mean(dtype=float))
    assert_allclose(share.std_errors, exact.std_errors, rtol=0.02)
    assert_allclose(
        fit.wald_test(lambda p: float(p["a"]) - 1).statistic, fit.wald_test("a = 1").statistic
    )


def survey(seed=0, count=120):
    """Households of unequal size, whose labels begin again in each region."""
    random = np.random.default_rng(seed)
    home = np.arange(count).repeat(random.integers(1, 9, count))
    wealth = (
        3.0 * (home % 2) + random.normal(size=count)[home] + 0.5 * random.normal(size=len(home))
    )
    age = 30 + 10 * random.integers(3, size=len(home))
    return pd.DataFrame(
        {"wealth": wealth, "age": age, "home": home // 2, "region": home % 2, "id": home}
    )


@pytest.mark.slow_cases("True")
@pytest.mark.parametrize("traced", [False, True])
def test_clusters_and_strata(traced):
    data = survey()
    given = data.to_dict("series") if traced else data
    gaps = (data.wealth - data.wealth.mean()).groupby([data.region, data.id]).sum()
    for covariance, sums in [
        (jgmm.Cluster("id"), gaps),
        (
            jgmm.Bootstrap(cluster="home", strata="region"),
            gaps - gaps.groupby("region").transform("mean"),
        ),
    ]:
        found = jgmm.moments_of(given, lambda d: {"mean": d["wealth"].mean()}, covariance)
        assert_allclose(found.cov.loc["mean", "mean"], (sums**2).sum() / len(data) ** 2, rtol=0.15)


def test_a_cluster_that_is_drawn_twice_has_two_labels():
    data = survey().assign(id=lambda d: "home " + d.id.astype(str))

    def statistics(d):
        return {"homes": d.id.nunique(), "largest": d.groupby("id").size().max()}

    found = jgmm.moments_of(data, statistics, jgmm.Bootstrap(50, cluster="id"))
    assert_allclose(found.cov, 0)


def test_frames_and_labels_in_any_order():
    def simulate(p, e):
        age = 30 + 10 * (np.arange(len(e)) % 3)
        return pd.DataFrame({"age": age, "wealth": p["level"] + p["slope"] * (age - 30) + e})

    def statistics(d):
        return {"wealth": d.groupby("age").wealth.mean().sort_values()}

    data = simulate({"level": 1.0, "slope": -0.1}, np.random.default_rng(0).normal(size=300))
    options = {"shocks": 300, "draws": 2, "jit": False, "covariance": jgmm.Bootstrap(100)}
    model = jgmm.SMM(simulate, statistics, {"level": 0.0, "slope": 0.1}, **options)
    fit, moments = model.fit(data), jgmm.moments_of(data, statistics, jgmm.Bootstrap(100))
    assert fit.moment_names == ("wealth[30]", "wealth[40]", "wealth[50]")
    assert abs(fit.params["slope"] + 0.1) < 3 * fit.std_errors["slope"] < 0.05
    assert_allclose(model.fit_moments(statistics(data), moments.cov).cov, fit.cov, rtol=1e-3)
    assert_allclose(fit.plot_fit(against={}).lines[0].get_xdata(), [30, 40, 50])


def test_independent_samples():
    first, second = np.random.default_rng(0).normal(size=(2, 400))
    samples = [
        jgmm.moments_of(x, jgmm.Averages(lambda w, name=name: {name: w[0]}), jgmm.Robust())
        for name, x in (("b", first[:100]), ("a", second))
    ]
    fit = jgmm.MinimumDistance(lambda p: {"a": p, "b": p}, 0.0).fit_moments(samples)
    assert_allclose(fit.std_errors**-2, 100 / first[:100].var() + 400 / second.var())


@pytest.mark.quick_cases("shocks0-shape0-<lambda>-0.00625")
@pytest.mark.parametrize(
    ("shocks", "shape", "statistics", "variance"),
    [
        ((600,), (200,), lambda y: y[-200:].mean(), (1 + 1 / 4) / 200),
        ((100, 30), (400, 5), lambda y: y[:, -5:].mean(), 1 / 2000 + 1 / 4 / 500),
        ((800, 9), (200,), lambda y: y.mean(), 1 / 200 + 1 / 4 / 7200),
    ],
)
def test_a_length_in_doubt_is_measured(shocks, shape, statistics, variance):
    fit = jgmm.SMM(jnp.add, statistics, 0.0, shocks=shocks, draws=4).fit(
        np.random.default_rng(0).normal(size=shape)
    )
    assert_allclose(fit.std_errors**2, variance, rtol=0.2)


def wages(p, e, tax):
    return (1 - tax) * p["wage"] + e


@pytest.mark.parametrize("jit", [True, False])
def test_a_counterfactual(jit):
    data = 1 + np.random.default_rng(0).normal(size=2000)
    fit = jgmm.SMM(wages, lambda y: y.mean(), {"wage": 0.5}, shocks=2000, draws=2, jit=jit).fit(
        data, args=(0.0,)
    )
    found = fit.counterfactual(
        lambda y: {"pay": y.mean(), "works": (1.0 * (y > 0)).mean()}, args=(0.5,)
    )
    wage, error = fit.params["wage"], fit.std_errors["wage"]
    assert_allclose(found.params["baseline"]["pay"], data.mean(), rtol=1e-5)
    assert_allclose(found.std_errors["baseline"]["pay"], 2000**-0.5, rtol=0.1)  # the draws cancel
    assert_allclose(
        [found.params["difference"]["pay"], found.std_errors["difference"]["pay"]],
        [-wage / 2, error / 2],
        rtol=1e-6,
    )
    assert (
        abs(found.params["changed"]["works"] - stats.norm.cdf(0.5))
        < 3 * found.std_errors["changed"]["works"]
        < 0.04
    )
    same = fit.counterfactual(lambda y: y.mean(), lambda p: {"wage": p["wage"] / 2})
    assert_allclose(same.params["changed"], found.params["changed"]["pay"])


def test_many_statistics_get_a_panel_for_each_group():
    ages = np.arange(30, 60)
    model = jgmm.MinimumDistance(
        lambda p: {"pay": p * ages, "hours": p * ages[:4], "level": p}, 1.0
    )
    fit = model.fit_moments(np.r_[ages, ages[:4], 1.1], np.eye(35))
    assert [each.get_title() for each in fit.plot_fit().figure.axes] == ["pay", "hours", ""]
    assert_allclose(fit.plot_fit(against=ages).lines[0].get_xdata(), ages)


def test_worst_case_errors_take_no_calibration():
    held = {"fixed": {"c": 0.5}, "fixed_cov": {"c": 0.04}}
    model = jgmm.MinimumDistance(lambda p: p["a"] + p["c"], {"a": 0.0, "c": 0.5}, **held)
    with pytest.raises(jgmm.JgmmError, match="Estimate each calibrated parameter"):
        model.fit_moments(np.ones(1), std_errors=np.ones(1))
