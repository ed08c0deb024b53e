"""Each refusal names the cause, in the user's own words."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jgmm
from tests import designs
from tests.designs import START, X, Z, moment, residual

DATA = designs.linear_data()
MODEL = jgmm.GMM(moment, START)
GENERATOR = np.random.default_rng(0)


def fit(function, data=DATA, start=START, **options):
    return jgmm.GMM(function, start, **options).fit(data)


def changed(name, rows, value):
    column = DATA[name].copy()
    column[rows] = value
    return {**DATA, name: column}


def smm(**options):
    settings = {"shocks": 301, "draws": 5, **options}
    return jgmm.SMM(designs.moving_average, designs.AUTOCOVARIANCES, designs.MA_START, **settings)


def noisy(noise):
    return jgmm.SMM(lambda t, e: t + e + noise(), jnp.mean, 0.0, shocks=200, draws=2).fit(DATA["y"])


def with_extra(extra):
    return lambda p, r: {"g1": residual(p, r), "g2": residual(p, r) * r["z1"], "g3": extra(p, r)}


REFUSALS = {
    "'z2' in 2 row.*first at row 7.*missing=\"drop\"": lambda: MODEL.fit(
        changed("z2", [7, 9], np.inf)
    ),
    "'x' holds str.*astype": lambda: MODEL.fit({**DATA, "x": DATA["x"].astype(str)}),
    "differ in length.*'x': 199": lambda: MODEL.fit({**DATA, "x": DATA["x"][1:]}),
    "no rows": lambda: MODEL.fit({name: each[:0] for name, each in DATA.items()}),
    "no column 'zz1'. Did you mean 'z1'": lambda: jgmm.LinearIV("y", X, ["const", "zz1"]).fit(DATA),
    "parameter 'bb'.*Did you mean 'b'": lambda: fit(lambda p, r: p["bb"] * r["x"]),
    "bounds names 'aa'.*Did you mean 'a'": lambda: fit(moment, bounds={"aa": (0, 1)}),
    "no option 'covarience'. Did you mean 'covariance'": lambda: fit(moment, covarience=1),
    "Did you mean 'two-step'": lambda: fit(moment, method="twostep"),
    "Did you mean 'bartlett'": lambda: jgmm.HAC("barlet"),
    "outside its bounds": lambda: fit(moment, bounds={"a": (1, 2)}),
    "index 2 .*out of bounds(.|\n)*count from 0": lambda: fit(
        lambda p, r: r["x"] * p[2] - p[1], start=np.ones(2)
    ),
    r"window\[0\] to window\[2\]": lambda: jgmm.SMM(
        designs.moving_average,
        jgmm.Averages(lambda w: w[0] * w[4], 2),
        designs.MA_START,
        shocks=301,
        draws=5,
    ).fit(designs.ma_data()),
    r"window\[0\] to window\[0\]": lambda: jgmm.Averages(lambda w: w[1]["x"])(DATA),
    "draws random numbers with NumPy": lambda: noisy(lambda: np.random.normal(size=200)),
    "random numbers with NumPy, SciPy": lambda: noisy(lambda: GENERATOR.normal()),
    "would get the same ones": lambda: jgmm.monte_carlo(
        jgmm.GMM(lambda t, x: x - t, 0.0),
        lambda key: np.random.default_rng().normal(size=9),
        replications=2,
    ),
    "does not use its shocks": lambda: jgmm.SMM(
        lambda t, e: t * jnp.ones(200), jnp.mean, 0.0, shocks=200, draws=2
    ).fit(DATA["y"]),
    "labelled 'const', 'z1', 'z2', 'z4'": lambda: jgmm.LinearIV(
        "y", X, Z, initial_weight=pd.DataFrame(np.eye(4), columns=[*Z[:3], "z4"])
    ).fit(DATA),
    "exogenous regressors too": lambda: jgmm.LinearIV("y", X, ["z1"]).fit(DATA),
    "fixed must be a dict": lambda: jgmm.LinearIV("y", X, fixed=["x"]).fit(DATA),
    r"model.fit\(data, weights=": lambda: jgmm.LinearIV("y", X, weights="w"),
    "jnp.exp for np.exp": lambda: fit(lambda p, r: np.exp(p["a"]) - r["x"]),
    "jnp.where": lambda: fit(lambda p, r: p["a"] if r["x"] > 0 else p["b"]),
    "receives one row": lambda: fit(lambda p, r: residual(p, r)[:, None] * r["z1"]),
    "takes an average": lambda: fit(lambda p, r: [jnp.mean(residual(p, r) * r[z]) for z in Z]),
    "1 moment.* 2 free parameters": lambda: fit(residual),
    "4 moments and only 3 rows": lambda: MODEL.fit({name: each[:3] for name, each in DATA.items()}),
    "4 moments and only 3 clusters": lambda: fit(
        moment, covariance=jgmm.Cluster(np.arange(200) % 3)
    ),
    "4 moments and only 4 covariance draws": lambda: smm(covariance_draws=4).fit(designs.ma_data()),
    "3 x 3, and there are 4 moments": lambda: fit(moment, initial_weight=np.eye(3)),
    "not symmetric": lambda: fit(moment, initial_weight=np.tri(4)),
    "indefinite": lambda: fit(moment, initial_weight=np.diag([1, 1, 1, -1])),
    "rank 1": lambda: fit(moment, initial_weight=np.ones((4, 4))),
    "negative in 1 row.*row 3": lambda: MODEL.fit(DATA, weights=changed("const", 3, -1)["const"]),
    "'root' in 1 row.*first at row 5": lambda: fit(
        lambda p, r: {"root": jnp.sqrt(r["const"]) - p}, changed("const", 5, -1), 0.0
    ),
    "derivative in 'b' is not": lambda: fit(
        lambda p, r: [jnp.sqrt(p["b"] * r["const"]) - 1, p["a"] - r["x"]],
        changed("const", 5, 0),
        {"b": 1, "a": 0},
    ),
    "'g3' is a linear combination of 'g1', 'g2'": lambda: fit(
        with_extra(lambda p, r: residual(p, r) * (1 + r["z1"]))
    ),
    "'g3' is constant": lambda: fit(with_extra(lambda p, r: 1.0)),
    "'even' is a linear combination of 'const', 'odd'": lambda: jgmm.LinearIV(
        "y", ["const", "odd", "even"]
    ).fit({**DATA, "odd": np.arange(200) % 2, "even": 1 - np.arange(200) % 2}),
    "needs the covariance of the values": lambda: jgmm.MinimumDistance(
        lambda t: [t, t], 0.0
    ).fit_moments([1, 2]),
    "jgmm.Averages": lambda: jgmm.SMM(
        jnp.add, jnp.mean, 0.0, shocks=5, draws=2, covariance=jgmm.HAC()
    ),
    "come in pairs": lambda: smm(antithetic=True),
    "cannot be read": lambda: jgmm.LinearIV.from_formula("y ~ 1 + [x ~ ]"),
    "Pass dgp": lambda: jgmm.monte_carlo(MODEL, replications=5),
    "truth has no value for 'sigma'": lambda: jgmm.monte_carlo(
        smm(), truth={"b": 0.3}, replications=5
    ),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusal(words):
    with pytest.raises(ValueError, match=words) as caught:
        REFUSALS[words]()
    assert isinstance(caught.value, jgmm.JgmmError)


def test_float32_constants_warn():
    scale = np.full(1, 0.1, np.float32)
    with pytest.warns(jgmm.JgmmWarning, match="float32"):
        fit(lambda t, r: scale * r["x"] - t, start=0.0)


def test_an_unused_parameter_is_named():
    with pytest.warns(jgmm.JgmmWarning, match="Not identified: 'spare'\\."):
        result = fit(moment, start={**START, "spare": 1.0})
    assert np.isnan(result.std_errors["spare"])


def test_a_model_cannot_be_changed():
    with pytest.raises(AttributeError, match="new one"):
        MODEL.method = "cue"


def test_a_process_that_ignores_its_key_warns():
    def constant(key):  # seeded numbers are the same each time, so they are no error
        return np.random.default_rng(0).normal(size=9)

    with pytest.warns(jgmm.JgmmWarning, match="same estimate"):
        jgmm.monte_carlo(jgmm.GMM(lambda t, x: x - t, 0.0), constant, replications=3)


def test_minimum_distance_points_to_fit_moments():
    with pytest.raises(AttributeError, match="fit_moments"):
        jgmm.MinimumDistance(lambda p: p, 0.0).fit([1.0])
