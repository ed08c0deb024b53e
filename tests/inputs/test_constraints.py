"""Constraints give what the same model gives when it is written in parameters that need none."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat

RANDOM = np.random.default_rng(0)
PAIRS = RANDOM.multivariate_normal([0, 0], [[2, 0.6], [0.6, 1]], 400)
KINDS = np.eye(3)[RANDOM.choice(3, 400, p=[0.2, 0.3, 0.5])]
TABLE = pd.DataFrame(RANDOM.normal(size=(200, 4)), columns=list("abce")).eval(
    "y = 0.3 * a + 0.7 * b + c + e"
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "cue"},
        {"se": "windmeijer"},
        {"method": "liml"},
        {"covariance": jgmm.HAC(lags=2), "method": "cue"},
    ],
    ids=str,
)
def test_an_equation_is_a_substitution(options):
    found = jgmm.LinearIV("y", list("abc"), constraints=["a + b = 1"], **options).fit(TABLE)
    short = TABLE.assign(y=TABLE.y - TABLE.b, d=TABLE.a - TABLE.b)
    expected = jgmm.LinearIV("y", ["d", "c"], list("abc"), **options).fit(short)
    both = expected.transform(lambda p: jnp.array([p["d"], 1 - p["d"], p["c"]]))
    assert_allclose(flat(found.params), both.params, rtol=1e-6)
    assert_allclose(found.cov, both.cov, rtol=1e-5)
    assert found.j_test().df == 1
    assert_allclose(found.j_statistic, expected.j_statistic, rtol=1e-5)
    if found._description.is_efficient:
        for test, other in (("d_test", {"d": 0.4}), ("s_test", {"d": 0.4})):
            ours, theirs = (
                getattr(found, test)(fixed={"b": 0.6}),
                getattr(expected, test)(fixed=other),
            )
            assert (ours.df, ours.statistic) == (theirs.df, pytest.approx(theirs.statistic, 1e-5))


SOLVERS = {
    "exact": jgmm.GaussNewton(),
    "differences": jgmm.DerivativeFree(),
    "optax": jgmm.Optax(optax.lbfgs()),
}


@pytest.mark.slow_cases("optax")
@pytest.mark.parametrize("solver", list(SOLVERS))
def test_shares_and_a_covariance_matrix(solver):
    def moment(p, row):
        products = jnp.outer(row["pair"], row["pair"]) - p["sigma"]
        return jnp.r_[products[np.tril_indices(2)], (row["kind"] - p["shares"])[1:]]

    start = {"sigma": np.eye(2), "shares": np.ones(3) / 3}
    constraints = [jgmm.PositiveDefinite("sigma"), jgmm.Simplex("shares")]
    fit = jgmm.GMM(moment, start, constraints=constraints, solver=SOLVERS[solver]).fit(
        {"pair": PAIRS, "kind": KINDS}
    )
    terms = np.c_[(PAIRS[:, :, None] * PAIRS[:, None]).reshape(-1, 4), KINDS]
    assert_allclose(fit._values, terms.mean(axis=0), rtol=1e-3)
    assert_allclose(fit.cov, np.cov(terms.T, ddof=0) / 400, rtol=1e-2, atol=1e-7)


def test_a_likelihood_under_constraints():
    model = jgmm.GMM(
        jgmm.score(lambda p, kind: kind @ jnp.log(p["s"])),
        {"s": np.ones(3) / 3},
        constraints=[jgmm.Simplex("s")],
    )
    assert_allclose(model.fit(KINDS).cov, np.cov(KINDS.T, ddof=0) / 400, rtol=1e-6)


@pytest.mark.parametrize("bounds", [None, {"a": (0, 2.5)}, {"a": (None, 2.5)}])
def test_an_ordering_pools_what_violates_it(bounds):
    model = jgmm.MinimumDistance(
        lambda p: p["a"],
        {"a": np.linspace(0.1, 1, 4)},
        bounds=bounds,
        constraints=[jgmm.Increasing("a")],
    )
    with pytest.warns(jgmm.JgmmWarning, match="on a bound"):
        fit = model.fit_moments([0.5, 2, 1, 3], np.eye(4))
    assert_allclose(fit.params["a"], [0.5, 1.5, 1.5, 2.5 if bounds else 3], atol=1e-6)
    assert_allclose(model.fit_moments([0.5, 1, 2, 2.2], np.eye(4)).cov, np.eye(4), atol=1e-9)


@pytest.mark.parametrize(
    ("constraint", "options", "words"),
    [
        ("a[0] * a[1] = 1", {}, "not linear"),
        ("a[0] = 1, a[0] = 2", {}, "repeats or contradicts"),
        ("a[0] + a[1] + a[2] = 1", {"bounds": {"a": (0, 5)}}, "Simplex"),
        (jgmm.Simplex("a"), {}, "does not hold"),
        (jgmm.Increasing("a"), {}, "does not hold"),
        (jgmm.PositiveDefinite("a"), {}, "square"),
        (jgmm.Simplex("b"), {}, "not a parameter"),
    ],
)
def test_bad_constraints(constraint, options, words):
    with pytest.raises(jgmm.JgmmError, match=words):
        jgmm.MinimumDistance(
            lambda p: p["a"], {"a": np.array([1.0, 3, 2])}, constraints=[constraint], **options
        )


@pytest.mark.slow
def test_every_route_obeys_them():
    start = {"sd": np.array([0.5, 2.0]), "m": 0.0, "n": 0.0}
    model = jgmm.SMM(
        lambda p, e: jnp.array([p["m"], p["n"]]) + p["sd"] * e,
        lambda y: jnp.r_[y.mean(axis=0), y.var(axis=0)],
        start,
        shocks=(200, 2),
        draws=4,
        constraints=[jgmm.Increasing("sd"), "m = 2 * n"],
    )
    study = jgmm.monte_carlo(
        model, truth={"sd": [1, 2], "m": 2, "n": 1}, replications=4, chunk_size=4
    )
    fit = study.refit(3)
    assert_allclose(study.std_errors["sd"][3], fit.std_errors["sd"], rtol=1e-6)
    for found in (
        study,
        jgmm.bootstrap(fit, replications=3),
        jax.jit(model.estimate)(study.data(0)),
    ):
        assert_allclose(found.params["m"], 2 * found.params["n"])
    assert_allclose(fit.sensitivity().matrix[2], 2 * fit.sensitivity().matrix[3])
    assert_allclose(fit.criterion(fit.params), fit.j_statistic)
    slope = jax.grad(
        lambda shift: model.estimate(study.data(0) + shift * np.array([2, 1])).params["m"]
    )(0.0)
    assert_allclose(slope, 2, rtol=1e-4)


def test_an_equation_passes_on_the_error_of_a_fixed_parameter():
    def fit(read, start, **options):
        def moments(p, row):
            a, b, c = read(p)
            x = jnp.array([row["a"], row["b"], row["c"]])
            return (row["y"] - x @ jnp.array([a, b, c])) * x

        held = {"fixed": {"a": 0.3}, "fixed_cov": {"a": 0.04}}
        return jgmm.GMM(moments, start, **held, **options).fit(TABLE)

    def short(p):
        return jnp.array([p["a"], p["b"], 2 - p["a"] - p["b"]])

    start = dict.fromkeys("abc", 0.0)
    found = fit(lambda p: map(p.get, "abc"), start, constraints=["a + b + c = 2"])
    expected = fit(short, {"a": 0.0, "b": 0.0}).transform(short)
    assert_allclose(flat(found.std_errors)[1:], expected.std_errors[1:], rtol=1e-6)
    assert_allclose(found.transform(short).cov, expected.cov, rtol=1e-6)
    assert_allclose(found.transform(lambda p: p["a"] + p["b"]).std_errors, expected.std_errors[2])
