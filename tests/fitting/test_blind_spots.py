"""Standard errors that a covariance cannot give, since moments cancel within its groups."""

import jax
import numpy as np
import pytest

import jgmm

PANEL = {"absorb": ["unit", "year"], "small_sample": True}
BY_UNIT = jgmm.Cluster("unit")


def panel(units=30, years=6, treated=1, seed=0):
    random = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    x, noise = random.normal(size=(2, len(unit)))
    group = 1.0 * (unit < treated)
    columns = {"unit": unit, "year": year, "one": np.ones(len(unit)), "x": x, "group": group}
    return columns | {"law": group * (year >= years // 2), "y": x + noise}


def lacking(fit):
    return [name for name in fit.names if np.isnan(fit.std_errors[name])]


def clustered_errors(data, names, codes):
    x = np.column_stack([data[name] for name in names])
    residuals = data["y"] - x @ np.linalg.lstsq(x, data["y"])[0]
    sums = np.stack([np.bincount(codes, each) for each in np.linalg.pinv(x) * residuals])
    return dict(zip(names, np.linalg.norm(sums, axis=1), strict=True))


@pytest.mark.parametrize("years", [2, 6])
@pytest.mark.parametrize("covariance", [BY_UNIT, jgmm.Cluster("unit", "year")])
def test_one_treated_cluster_gives_no_error_for_the_effect(years, covariance):
    model = jgmm.LinearIV("y", ["law", "x"], covariance=covariance, **PANEL)
    with pytest.warns(jgmm.JgmmWarning, match="no standard error for 'law'.*clusters"):
        assert "law" in lacking(model.fit(panel(years=years)))


def moments(p, row):
    residual = row["y"] - p["one"] - p["group"] * row["group"] - p["x"] * row["x"]
    return {name: residual * row[name] for name in ("one", "group", "x")}


@pytest.mark.parametrize("kind", ["linear", "traced", "plain", "errors only"])
def test_the_other_errors_stand_in_every_kind_of_model(kind):
    data, names = panel(), ["one", "group", "x"]
    data["y"] += 3 * np.random.default_rng(1).normal(size=30)[data["unit"]]
    start = dict.fromkeys(names, 0.0)
    model = {
        "linear": jgmm.LinearIV("y", names, covariance=BY_UNIT),
        "traced": jgmm.GMM(moments, start, covariance=BY_UNIT),
        "plain": jgmm.GMM(moments, start, covariance=BY_UNIT, jit=False, vectorized=True),
        "errors only": jgmm.LinearIV("y", names, se_covariance=BY_UNIT),
    }[kind]
    with pytest.warns(jgmm.JgmmWarning, match="no standard error for 'group'. "):
        fit = model.fit(data)
    right = clustered_errors(data, names, data["unit"])
    assert lacking(fit) == ["group"]
    assert fit.std_errors["x"] == pytest.approx(right["x"], rel=1e-6)


@pytest.mark.slow
def test_a_trace_gives_no_error_either_and_keeps_its_derivative():
    data = panel()
    model = jgmm.LinearIV("y", ["one", "group", "x"], method="one-step", covariance=BY_UNIT)

    def slope(y):
        found = model.estimate({**data, "y": y})
        return found.params["x"], found.std_errors

    gradient, errors = jax.jit(jax.grad(slope, has_aux=True))(data["y"])
    x = np.column_stack([data[name] for name in ("one", "group", "x")])
    np.testing.assert_allclose(gradient, np.linalg.pinv(x)[2], atol=1e-12)
    assert np.isnan(errors["group"]) and np.isfinite([errors["one"], errors["x"]]).all()


@pytest.mark.slow
def test_a_compiled_study_leaves_out_the_blind_errors_alone():
    sets = [panel(treated=1 if seed == 7 else 10, seed=seed) for seed in range(300)]
    model = jgmm.GMM(moments, dict.fromkeys(["one", "group", "x"], 0.0), covariance=BY_UNIT)
    with pytest.warns(jgmm.JgmmWarning, match="first in replication 7"):
        study = jgmm.fit_many(model, sets)
    assert np.flatnonzero(np.isnan(study.std_errors["group"])).tolist() == [7]


def test_two_treated_clusters_keep_their_error_with_a_warning():
    data, names = panel(units=50, treated=2), ["one", "group"]
    with pytest.warns(jgmm.JgmmWarning, match="'group' rests on only one or two of the clusters"):
        fit = jgmm.LinearIV("y", names, covariance=BY_UNIT).fit(data)
    assert fit.std_errors == pytest.approx(clustered_errors(data, names, data["unit"]))


@pytest.mark.parametrize(("years", "dated"), [(3, [1, 2]), (20, range(1, 20)), (20, [9, 10])])
def test_event_dummies_get_no_driscoll_kraay_errors(years, dated):
    data = panel(years=years, treated=15)
    events = {f"at{year}": data["group"] * (data["year"] == year) for year in dated}
    model = jgmm.LinearIV("y", ["x", *events], covariance=jgmm.HAC(time="year", lags=1), **PANEL)
    with pytest.warns(jgmm.JgmmWarning, match="no standard error for 'at.*periods"):
        assert lacking(model.fit(data | events)) == list(events)


def test_dummies_of_the_clusters_lose_their_errors_without_a_warning():
    data = panel(units=8)
    fit = jgmm.LinearIV.from_formula("y ~ 1 + x + C(unit)", covariance=BY_UNIT).fit(data)
    within = jgmm.LinearIV("y", ["x"], absorb=["unit"], covariance=BY_UNIT).fit(data)
    assert lacking(fit) == [name for name in fit.names if name != "x"]
    assert fit.std_errors["x"] == pytest.approx(within.std_errors["x"])
    assert "effects of the clusters" in str(fit.summary())


@pytest.mark.parametrize("covariance", [jgmm.Robust(), jgmm.HAC(lags=2)])
def test_a_dummy_of_one_row_gets_no_error(covariance):
    data = panel()
    data["pulse"] = 1.0 * (np.arange(180) == 90)
    with pytest.warns(jgmm.JgmmWarning, match="no standard error for 'pulse'.*one row"):
        fit = jgmm.LinearIV("y", ["one", "x", "pulse"], covariance=covariance).fit(data)
    assert lacking(fit) == ["pulse"]


@pytest.mark.parametrize("seed", range(4))
def test_a_dummy_of_one_row_leaves_a_two_step_fit_as_it_is_without_that_row(seed):
    z, v, other, noise = np.random.default_rng(seed).normal(size=(4, 200))
    data = {"z": z, "other": other, "x": z + other + v, "y": v + noise}
    right = jgmm.LinearIV("y", ["x"], ["z", "other"]).fit({k: x[1:] for k, x in data.items()})
    with pytest.warns(jgmm.JgmmWarning, match="no standard error for 'pulse'"):
        fit = jgmm.LinearIV("y", ["x", "pulse"], ["z", "other", "pulse"]).fit(
            data | {"pulse": np.eye(200)[0]}
        )
    assert fit.params["x"] == pytest.approx(right.params["x"], rel=1e-8)
    assert fit.std_errors["x"] == pytest.approx(right.std_errors["x"], rel=1e-8)
    assert fit.j_statistic == pytest.approx(right.j_statistic, rel=1e-8)


def by_state(terms, data):
    sums = jax.ops.segment_sum(terms, data["unit"].astype(int), 2)
    return sums.T @ sums / len(terms)


@pytest.mark.parametrize("covariance", [BY_UNIT, by_state])
def test_moments_that_cancel_in_two_clusters_are_no_perfect_fit(covariance):
    model = jgmm.LinearIV("y", ["x"], covariance=covariance, **PANEL)
    with pytest.warns(jgmm.JgmmWarning, match="sum to zero within each cluster"):
        fit = model.fit(panel(units=2, years=40))
    assert fit.status == jgmm.Status.CONVERGED and lacking(fit) == ["x"]


def test_an_exact_fit_is_still_perfect_under_clusters():
    data = panel()
    with pytest.warns(jgmm.JgmmWarning, match="every row exactly"):
        fit = jgmm.LinearIV("y", ["one", "x"], covariance=BY_UNIT).fit(data | {"y": 2 * data["x"]})
    assert fit.status == jgmm.Status.PERFECT_FIT and len(fit.warnings) == 1


def test_irrelevant_instruments_in_few_clusters_do_not_pass_for_blindness():
    model = jgmm.LinearIV("y", ["one", "x"], ["one", "z"], covariance=BY_UNIT)
    for seed in range(40):
        data = panel(units=10, years=20, seed=seed)
        data["z"] = np.random.default_rng([1, seed]).normal(size=200)
        assert not lacking(model.fit(data))


def test_a_given_variance_takes_no_small_sample_factor():
    data = panel(units=100, years=2)
    data["w"] = data["x"] + np.random.default_rng(1).normal(size=200)

    def variance(**options):
        model = jgmm.LinearIV("y", ["x", "w"], ["x"], fixed={"w": 0.0}, **PANEL, **options)
        return model.fit(data).std_errors["x"] ** 2

    x, w = (np.diff(data[name].reshape(100, 2))[:, 0] for name in "xw")
    slope = np.polyfit(x, w, 1)[0]
    assert variance(fixed_cov={"w": 0.3}) - variance() == pytest.approx(0.3 * slope**2)


def two_stages(first_options, later_options):
    first = jgmm.LinearIV("y", ["x"], absorb=["unit"], **first_options)
    return jgmm.GMM(
        lambda p, row, first: row["one"] * first["x"] - p + 1e-6 * row["x"],
        0.0,
        after=first,
        **later_options,
    )


@pytest.mark.parametrize("later", [jgmm.Robust(), jgmm.Cluster("row")])
def test_the_last_stage_decides_whether_absorbed_effects_count(later):
    data = panel(units=100, years=2) | {"row": np.arange(200)}
    with pytest.warns(jgmm.JgmmWarning, match="first stage's fixed effects.*29% too small"):
        short = two_stages({"covariance": BY_UNIT}, {"covariance": later}).fit(data)
    mended = two_stages({"small_sample": True}, {"covariance": later}).fit(data)
    right = two_stages({}, {"covariance": BY_UNIT}).fit(data)
    assert short.std_errors == pytest.approx(right.std_errors / 2**0.5, rel=1e-4)
    assert mended.std_errors == pytest.approx(right.std_errors, rel=1e-4)
