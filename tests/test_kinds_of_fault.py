"""Everyday inputs that once gave a wrong number or a needless refusal, with their right values."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests import designs
from tests.designs import flat

formula = jgmm.LinearIV.from_formula
Z, V, E, W = np.random.default_rng(0).normal(size=(4, 600))
FRAME = pd.DataFrame({"y": 1 + 2 * (Z + V) + V + E, "x": Z + V, "z": Z, "w": W})
FIRM, YEAR = np.divmod(np.arange(600), 10)


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y)[0]


# Labels


def test_simulated_columns_are_matched_by_name():
    def step(p, state, e):
        return state, {"wage": p["wage"] + e[0], "hours": p["hours"] + e[1]}

    start, shocks = {"wage": 1.0, "hours": 1.0}, np.random.default_rng(1).normal(size=(4, 600, 2))
    options = {"shocks": shocks, "covariance": jgmm.Robust()}
    model = jgmm.SMM(jgmm.Markov(step, 0.0), jgmm.Averages(lambda w: w[0]), start, **options)
    expected = [5 + Z.mean(), V.mean()] - shocks.mean(axis=(0, 1))
    for data in ({"wage": 5 + Z, "hours": V}, {"hours": V, "wage": 5 + Z}):
        assert_allclose(flat(model.fit(data).params), expected)
    with pytest.raises(jgmm.JgmmError, match="'hours', 'pay'.*'wage', 'hours'"):
        model.fit({"pay": 5 + Z, "hours": V})


def test_given_moments_are_matched_by_name():
    named = jgmm.MinimumDistance(lambda p: {"mean": p[0], "sd": p[1]}, np.ones(2))
    row = pd.DataFrame({"sd": [2.0], "mean": [5.0]})
    cov = pd.DataFrame([[0, 4.0], [1, 0]], ["mean", "sd"], ["sd", "mean"])
    for values in (row, row.T):
        result = named.fit_moments(values, cov)
        assert_allclose([result.params, result.std_errors], [[5, 2], [2, 1]])
    with pytest.raises(jgmm.JgmmError, match="no moment 'spread'.*'mean', 'sd'"):
        named.fit_moments(pd.Series({"spread": 2.0, "centre": 5.0}), np.eye(2))
    unnamed = jgmm.MinimumDistance(lambda p: p * jnp.ones(2), 0.0)
    cov = pd.DataFrame(np.diag([1.0, 0.01]), ["b", "a"], ["b", "a"])
    assert_allclose(unnamed.fit_moments(pd.Series({"a": 1.0, "b": 2.0}), cov).params, 102 / 101)


def test_indexes_that_belie_the_positions_warn():
    with pytest.warns(jgmm.JgmmWarning, match="different index labels"):
        jgmm.LinearIV("y", ["x"]).fit({"y": FRAME.y.drop(3), "x": FRAME.x.drop(590)})
    model = jgmm.LinearIV("y", ["x"], covariance=jgmm.HAC(lags=2))
    for index in (
        pd.date_range("1970", periods=600),
        pd.period_range("1970", periods=600, freq="M"),
    ):
        model.fit(FRAME.set_index(index)[::-1])
        with pytest.warns(jgmm.JgmmWarning, match="sort_index"):
            model.fit(FRAME.set_index(index).sample(frac=1, random_state=0))


# Types


def test_what_one_column_needs_changes_no_other():
    data = {"treated": Z > 0, "old": V > 0, "poor": W > 0}
    data["y"] = 1.0 + 3 * data["treated"] + data["old"]

    def moment(p, row):
        error = jnp.where(~row["treated"], row["y"] - p[row["old"]], 0)
        return jnp.array([error, error * row["old"], row["poor"] + row["poor"] - p[2]])

    result = jgmm.GMM(moment, np.zeros(3)).fit({**data, "y": data["y"] + 1e-6 * E})
    assert_allclose(result.params, [1, 2, 2 * (W > 0).mean()], atol=1e-6)


def test_narrow_integers_do_not_overflow_in_a_formula():
    age = np.arange(600) % 47 + 18
    result = formula("y ~ 1 + age + I(age**2)").fit(FRAME.assign(age=age.astype("int8")))
    assert_allclose(flat(result.params), least_squares(FRAME.y, age, age**2))


def test_long_labels_with_a_gap_stay_distinct():
    labels = pd.array(2**60 + FIRM, "Int64")
    labels[0] = pd.NA
    found, expected = (
        formula("y ~ 1 + x", covariance=jgmm.Cluster("g")).fit(data, missing="drop")
        for data in (FRAME.assign(g=labels), FRAME.assign(g=FIRM)[1:])
    )
    assert_allclose(found.cov, expected.cov)


# Formulas


def test_terms_are_computed_before_rows_are_dropped():
    data = FRAME.assign(w=np.where(V > 0.5, np.nan, W), g=np.where(V > 1, "rare", YEAR % 2))
    result = formula("y ~ 1 + center(w) + lag(y) + C(g)").fit(data, missing="drop")
    full = data.assign(past=data.y.shift(1)).dropna()
    expected = least_squares(full.y, full.w, full.past, full.g == "1")
    assert_allclose(flat(result.params)[1:], expected[1:])


@pytest.mark.parametrize("name", ["C", "I", "scale", "gdp.pc", "a b", "log"])
def test_any_column_name(name):
    term = name if name.isidentifier() else f"`{name}`"
    result = formula(f"y ~ 1 + {term}").fit(FRAME.rename(columns={"x": name}))
    assert_allclose(flat(result.params), least_squares(FRAME.y, FRAME.x))


def test_the_summary_says_when_there_is_no_intercept():
    assert "none; write 1" in formula("y ~ x").fit(FRAME).summary()
    assert "none; write 1" not in formula("y ~ 1 + x").fit(FRAME).summary()


# Length


def test_the_length_of_a_simulated_panel():
    def fit(**options):
        model = jgmm.SMM(
            jnp.add, lambda y: y.mean(axis=1), 0.0, shocks=(3, 1000), draws=1, **options
        )
        return model.fit_moments([1.0, 1.1, 0.9], np.eye(3) / 100, n_obs=100)

    assert_allclose(fit(length_ratio=10).std_errors, (1.1 / 300) ** 0.5)
    assert_allclose(fit().std_errors, (1.1 / 300) ** 0.5, rtol=0.01)  # which is measured


# Verdicts


def sandwich(y, x, z, *groups):
    """The error of the first coefficient in a just-identified model."""
    bread = np.linalg.solve(z.T @ x, z.T)
    score = bread[0] * (y - x @ bread @ y)
    sums = [(np.bincount(each, score) ** 2).sum() for each in groups]
    return np.sqrt(sum(sums) + (1 - len(groups)) * score @ score)


@pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
@pytest.mark.parametrize(
    ("dummies", "groups"),
    [
        (np.c_[np.ones(600), np.arange(600) == 17], ()),
        (np.eye(60)[FIRM], (FIRM,)),
        (np.eye(10)[YEAR], (FIRM, YEAR)),
    ],
    ids=["one row", "units by unit", "periods, two ways"],
)
def test_a_degenerate_direction_leaves_the_others_their_errors(dummies, groups):
    covariance = jgmm.Cluster(*groups) if groups else jgmm.Robust()
    model = jgmm.LinearIV("y", ["x", "d"], ["z", "d"], covariance=covariance)
    for seed in range(5):
        y = FRAME.y.to_numpy() + np.random.default_rng(seed).normal(size=600)
        result = model.fit({"y": y, "x": Z + V, "z": Z, "d": dummies})
        expected = sandwich(y, np.c_[Z + V, dummies], np.c_[Z, dummies], *groups)
        assert_allclose(result.std_errors["x"], expected, rtol=1e-6)
        assert np.isfinite(result.cov).all() or result.warnings


def test_a_standard_deviation_at_zero():
    def moments(p, x):
        return jnp.array([x - p["mean"], (x - p["mean"]) ** 2 - 1 - p["sd"] ** 2])

    x = 0.9 * (Z - Z.mean()) / Z.std() + 3
    with pytest.warns(jgmm.JgmmWarning, match="'sd' is on a bound"):
        result = jgmm.GMM(moments, {"mean": 2.0, "sd": 0.5}, bounds={"sd": (0, None)}).fit(x)
    assert_allclose(result.std_errors["mean"], 0.9 / 600**0.5, rtol=0.02)


@pytest.mark.parametrize("method", ["one-step", "two-step"])
@pytest.mark.parametrize("extra", [0, 1])
def test_separation_in_a_poisson_model_is_never_converged(method, extra):
    dummy = 1.0 * (np.arange(600) < 20)
    z = Z * (1 - dummy)  # so that no other moment can trade against the dummy's
    x = np.c_[np.ones(600), z, dummy, z**2]
    data = {"y": np.random.default_rng(4).poisson(np.exp(0.5 * Z)) * (1 - dummy), "x": x}
    model = jgmm.IV(
        lambda p, r: r["y"] - jnp.exp(r["x"][:3] @ p),
        lambda r: r["x"][: 3 + extra],
        np.zeros(3),
        method=method,
    )
    with pytest.warns(jgmm.JgmmWarning, match=r"theta\[2\]"):
        assert not model.fit(data).converged


def test_a_bound_that_does_not_bind_is_no_minimum():
    def effort(p):
        return ((p["s"] + jnp.array([0.01, 0.1, 0.0])) / p["k"]) ** (1 / p["gamma"])

    start = {"gamma": 20.0, "k": 1e-70, "s": 1e-5}
    model = jgmm.MinimumDistance(effort, start, bounds={"k": (0, None)})
    with pytest.warns(jgmm.JgmmWarning):
        result = model.fit_moments([2029.0, 2175.0, 1521.0], np.diag([27.5, 24.3, 31.2]) ** 2)
    assert not result.converged


def test_a_first_step_that_runs_off_is_tried_again():
    def moment(t, row):  # the first is large, and on its own would vanish at infinity
        return jnp.array([1e9 * jnp.exp(-t) * (row["w"] + 1e-3 - W.mean()), row["z"] + 2 - t])

    result = jgmm.GMM(moment, 1.0, solver=jgmm.GaussNewton(max_iterations=8)).fit(FRAME)
    assert abs(result.params - 2) < 3 * result.std_errors
    assert "first step ran off" in result.summary()


def test_an_empty_cell_is_named():
    def simulate(p, e):
        return {"y": p[0] + p[1] * (e[1] > 2.3) + e[0], "d": 1.0 * (e[1] > 2.3)}

    def statistics(x):
        return {"all": x["y"].mean(), "rare": x["y"] @ x["d"] / x["d"].sum()}

    data = simulate([1.0, 2.0], np.random.default_rng(12).normal(size=(2, 400)))
    with pytest.warns(jgmm.JgmmWarning, match="covariance of 'rare' is not finite"):
        jgmm.SMM(simulate, statistics, np.ones(2), shocks=(2, 400), draws=10, key=1).fit(data)


def test_an_optimiser_may_begin_with_a_zero_update():
    solver = jgmm.Optax(optax.sgd(optax.warmup_constant_schedule(0.0, 0.5, 10)))
    assert_allclose(
        jgmm.GMM(lambda p, y: y - p, 0.0, solver=solver).fit(Z + 2).params, Z.mean() + 2
    )


# Messages


def by_code(p, row):
    return (row["y"] - p[row["w"]]) * jnp.ones(2)


REMEDIES = {
    r"Write \*\*": lambda: formula("y ~ I(x^2)").fit(FRAME),
    r"I\(x\*\*2\)": lambda: formula("y ~ x + x^2"),
    r"\[x ~ z\]": lambda: formula("y ~ x | z"),
    "in place of the dot": lambda: formula("y ~ ."),
    "takes 'x' to be exogenous": lambda: formula("y ~ 1 + w*x + [x ~ z]"),
    "takes 'w:x' to be exogenous": lambda: formula("y ~ 1 + w:x + [x ~ z]"),
    "'z' holds numbers stored as text": lambda: formula("y ~ 1 + [x ~ z]").fit(
        FRAME.assign(z=[f"{each:.1f}".replace(".", ",") for each in Z])
    ),
    r"\.fit\(data\)": lambda: formula("y ~ x", FRAME),
    "jgmm.Cluster": lambda: formula("y ~ x", cluster="g"),
    "then a second": lambda: jgmm.Cluster(["firm", "year"]),
    "reset_index": lambda: formula("y ~ x").fit(FRAME.set_index("x")),
    r"astype\(int\)(.|\n)*line \d+: return \(row": lambda: jgmm.GMM(by_code, np.zeros(2)).fit(
        FRAME
    ),
    "zero under the null": lambda: formula("y ~ x").fit(FRAME).wald_test(lambda p: p["x"] == 1),
    "applies roll": lambda: jgmm.GMM(lambda t, r: t - jnp.roll(r["x"], 1), 0.0).fit(FRAME),
    "applies median": lambda: jgmm.GMM(lambda t, r: t - jnp.median(r["x"]), 0.0).fit(FRAME),
    "applies cumsum": lambda: jgmm.GMM(lambda t, r: t - jnp.cumsum(r["x"]), 0.0).fit(FRAME),
    r"no attribute 'expp'\nIn ": lambda: jgmm.GMM(lambda t, r: jnp.expp(t), 0.0).fit(FRAME),
}


@pytest.mark.parametrize("words", REMEDIES)
def test_first_attempts_get_their_remedy(words):
    with pytest.raises(jgmm.JgmmError, match=words):
        REMEDIES[words]()


def test_a_size_in_place_of_a_level_warns():
    with pytest.warns(jgmm.JgmmWarning, match="pass 0.95"):
        formula("y ~ x").fit(FRAME).conf_int(0.05)


def test_a_rounded_singular_weight():
    root = np.random.default_rng(0).normal(size=(4, 3)) / 3
    weight, slopes, values = root @ root.T, np.arange(1.0, 5), np.array([2.1, 3.9, 6.2, 7.7])
    model = jgmm.MinimumDistance(
        lambda p: p * slopes, 1.0, method="one-step", initial_weight=weight.round(8)
    )
    expected = slopes @ weight @ values / (slopes @ weight @ slopes)
    assert_allclose(model.fit_moments(values).params, expected, rtol=1e-6)


def test_the_debugging_tools_of_jax(capsys):
    def step(p, x, e):
        jax.debug.print("state {}", state := jnp.array([p * x[0] + e, x[0]]))
        return state, state[0]

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        assert jgmm.GMM(lambda p, y: jnp.array([y - p, (y - p) ** 3]), 0.0).fit(Z).converged
    statistics = jgmm.Averages(lambda w: w[0] * w[1], lags=1)
    model = jgmm.SMM(
        jgmm.Markov(step, np.zeros(2)),
        statistics,
        0.1,
        shocks=Z[None, :12],
        covariance=jgmm.Robust(),
    )
    assert model.fit(V[:12]).converged
    assert "state [" in capsys.readouterr().out


def test_models_results_and_studies_can_be_pickled():
    data = designs.linear_data()
    for model in (jgmm.GMM(designs.moment, designs.START), formula("y ~ 1 + [x ~ z1 + z2]")):
        result = pickle.loads(pickle.dumps(model)).fit(data)
        assert pickle.loads(pickle.dumps(result)).summary() == model.fit(data).summary()
    plain = jgmm.GMM(lambda t, x: x - t, 0.0, vectorized=True, jit=False)
    for study in (
        jgmm.fit_many(plain, Z.reshape(3, -1)),
        jgmm.bootstrap(plain.fit(Z), replications=3),
    ):
        assert pickle.loads(pickle.dumps(study)).summary() == study.summary()
