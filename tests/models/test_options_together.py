"""Random combinations of options, against the closed form of linear GMM in NumPy."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import jgmm

# The rows are a shuffled panel, and some are dropped, so many of these fits have a note.
pytestmark = pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning")
INSTRUMENTS, PREDICTORS = ["one", "w", "z1", "z2", "z3"], ["z1", "z2"]


def same(labels):
    return labels == labels[:, None]


def bartlett(places, width, xp=np):
    return xp.maximum(1 - abs(places - places[:, None]) / width, 0)


def conley(terms, data):
    return terms.T @ bartlett(data["place"], 1, jnp) @ terms / len(terms)


# Each with the n x n matrix that stands between the rows' moments in S.
COVARIANCES = {
    "robust": (jgmm.Robust(), lambda d: same(d["row"])),
    "centred": (jgmm.Cluster("firm", center=True), lambda d: same(d["firm"])),
    "clusters": (jgmm.Cluster("firm"), lambda d: same(d["firm"])),
    "periods": (jgmm.HAC(lags=1, time="year"), lambda d: bartlett(d["year"], 2)),
    "units": (
        jgmm.HAC(lags=2, time="year", unit="firm"),
        lambda d: bartlett(d["year"], 3) * same(d["firm"]),
    ),
    "series": (jgmm.HAC(lags=2), lambda d: bartlett(d["row"], 3)),
    "function": (conley, lambda d: bartlett(d["place"], 1)),
}
FIRST_STAGES = {  # the instruments, and the options
    "ols": (PREDICTORS, {}),
    "2sls": ([*PREDICTORS, "w"], {"method": "one-step"}),
    "two-step": ([*PREDICTORS, "one"], {}),
    "absorbing": (PREDICTORS, {"absorb": ["year"]}),
}


def case_of(seed, **given):
    rng = np.random.default_rng(seed)

    def choose(name, *options):
        return given.setdefault(name, options[rng.integers(len(options))])

    kind = choose("kind", "linear", "iv", "rows", "vectorized")
    is_whole = choose("missing", "raise", "drop", "pairwise") != "pairwise"
    choose("covariance", *COVARIANCES)
    for_errors = choose("se_covariance", *COVARIANCES, *[None] * 14)
    is_two_step = choose("method", "one-step", "two-step", "iterated") == "two-step"
    choose("se", "sandwich", *["windmeijer"] * (is_two_step and not for_errors))
    choose("absorb", None, *[["firm"], ["year", "firm"]] * (kind == "linear" and is_whole))
    choose("after", None, *[*FIRST_STAGES] * (kind != "linear" and is_whole))
    choose("weights", None, "weight")
    choose("fixed", None, {"w": -1.0})
    choose("initial_weight", None, first_weight)
    return SimpleNamespace(**given, rng=rng)


def first_weight(data):
    return jnp.diag(1 / (1 + np.arange(5) * jnp.mean(data["place"] ** 2) / 1000))


def data_of(case, firms=25, years=14):
    rng = case.rng
    firm, year = np.divmod(rng.permutation(firms * years)[: firms * years * 5 // 6], years)
    n = len(firm)
    w, z1, z2, z3, v, e = rng.normal(size=(6, n)) + rng.normal(size=(6, firms))[:, firm] / 2
    x = z1 + (z2 + z3 + w) / 2 + v
    data = {"y": 1 + x / 2 - w + (v + e) * np.exp(z1 / 5), "z2": z2, "z3": z3}
    if case.missing != "raise":
        data = {name: np.where(rng.random(n) < 0.1, np.nan, each) for name, each in data.items()}
    weight = rng.uniform(0.3, 2, n) * (rng.random(n) > 0.1)
    data |= {"x": x, "w": w, "z1": z1, "one": np.ones(n), "weight": weight}
    return data | {"firm": firm, "year": 2000 + year, "place": 60 * rng.random(n)}


def residual(p, row, first=None):
    x = row["x"] if first is None else sum(first[name] * row[name] for name in PREDICTORS)
    return row["y"] - p["one"] - p["w"] * row["w"] - p["x"] * x


def moments(p, row, *first):
    return (residual(p, row, *first) * jnp.array([row[name] for name in INSTRUMENTS])).T


def model_of(case):
    options = {name: vars(case)[name] for name in ("method", "se", "fixed", "initial_weight")}
    for name in ("covariance", "se_covariance"):
        options[name] = vars(case)[name] and COVARIANCES[vars(case)[name]][0]
    if case.absorb and case.initial_weight:  # the constant is swept away
        options["initial_weight"] = lambda data: first_weight(data)[1:, 1:]
    if case.kind == "linear":
        return jgmm.LinearIV("y", ["one", "w", "x"], INSTRUMENTS, absorb=case.absorb, **options)
    if case.after:
        instruments, own = FIRST_STAGES[case.after]
        options["after"] = jgmm.LinearIV("x", PREDICTORS, instruments, **own)
    start = {"one": 0.0, "w": 0.0, "x": 0.0}
    if case.kind == "iv":
        return jgmm.IV(residual, INSTRUMENTS, start, **options)
    return jgmm.GMM(moments, start, vectorized=case.kind == "vectorized", **options)


def columns(data, names, weights, effects=None):
    found = np.stack([data[name] for name in names], axis=1)
    if not effects:
        return found
    dummies = np.hstack([data[name][:, None] == np.unique(data[name]) for name in effects])
    roots = np.sqrt(weights)[:, None]
    return found - dummies @ np.linalg.lstsq(roots * dummies, roots * found)[0]


def bread(slopes, weight):
    return inv(slopes.T @ weight @ slopes) @ slopes.T @ weight


def first_stage(name, data, weights):
    """Its estimate, and each row's influence on that."""
    instruments, options = FIRST_STAGES[name]
    y, x, z = (
        columns(data, names, weights, options.get("absorb"))
        for names in (["x"], PREDICTORS, instruments)
    )
    spread = z.T * weights @ z
    for _ in range(1 if name == "2sls" else 2):
        moves = bread(z.T * weights @ x, inv(spread))
        estimate = moves @ (z.T * weights @ y)
        terms = z * (y - x @ estimate)
        spread = terms.T * weights**2 @ terms
    return estimate[:, 0], terms @ moves.T


def rows_used(case, data):
    data = data | {"row": np.arange(len(data["y"]))}
    needed = {"drop": ["y", "z2", "z3"], "pairwise": ["y"] * (case.kind == "linear"), "raise": []}
    is_used = np.isfinite(sum((data[name] for name in needed[case.missing]), data["x"]))
    data = {name: each[is_used] for name, each in data.items()}
    return data | {"row": np.arange(is_used.sum())} if case.kind == "vectorized" else data


def closed_form(case, data):
    """The coefficient of x, and its standard error."""
    data, skipped = rows_used(case, data), bool(case.absorb)
    weights = data["weight"] if case.weights else data["one"]
    y, x, z = (
        columns(data, names, weights, case.absorb)
        for names in (["y"], ["one", "w", "x"][skipped:], INSTRUMENTS[skipped:])
    )
    exists = ~np.isnan(z + y)
    y, z = np.nan_to_num(y[:, 0]), np.where(exists, z, 0) / (weights @ exists)
    if case.after:
        first, influences = first_stage(case.after, data, weights)
        predictors = columns(data, PREDICTORS, weights)
        x[:, -1] = predictors @ first
    if case.fixed:
        y, x = y + x[:, -2], np.delete(x, -2, axis=1)
    slopes, means = z.T * weights @ x, z.T * weights @ y

    def spread(estimate, name=case.covariance):
        terms = z * (y - x @ estimate)[:, None]
        if case.after:
            terms = terms - estimate[-1] * influences @ (predictors.T * weights @ z)
        if name == "centred":
            terms = terms - np.average(terms, axis=0, weights=weights)
        return (terms.T * weights) @ COVARIANCES[name][1](data) @ (terms.T * weights).T

    def step(estimate):
        return bread(slopes, inv(spread(estimate)))

    weight = inv(z.T * weights @ z) if case.kind in ("linear", "iv") else np.eye(z.shape[1])
    weight = np.array(first_weight(data))[skipped:, skipped:] if case.initial_weight else weight
    moves = first_moves = bread(slopes, weight)
    for _ in range({"one-step": 0, "two-step": 1, "iterated": 2000}[case.method]):
        before, moves = moves, step(moves @ means)
        if abs((moves - before) @ means).max() < 1e-11:
            break
    estimate = at = moves @ means
    if case.se == "windmeijer":
        at = first_moves @ means
        changes = [(step(at + h) - step(at - h)) @ means / 2e-5 for h in 1e-5 * np.eye(len(at))]
        moves = moves + np.transpose(changes) @ first_moves
    variance = moves @ spread(at, case.se_covariance or case.covariance) @ moves.T
    return estimate[-1], np.sqrt(variance[-1, -1])


def check_a_fit(case):
    data = data_of(case)
    fit = model_of(case).fit(data, missing=case.missing, weights=case.weights)
    assert_allclose([fit.params["x"], fit.std_errors["x"]], closed_form(case, data), rtol=1e-5)


def seeds(quick, count):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x >= quick)) for x in range(count)]


@pytest.mark.parametrize("seed", seeds(30, 300))
def test_a_fit_has_the_closed_form(seed):
    check_a_fit(case_of(seed))


@pytest.mark.parametrize("kind", ["linear", "rows", "vectorized"])
def test_dropped_rows_of_a_series_reach_no_first_weight_and_no_stage(kind):
    after = None if kind == "linear" else "ols"
    options = {"covariance": "series", "method": "one-step", "initial_weight": first_weight}
    check_a_fit(case_of(0, kind=kind, missing="drop", after=after, **options))


@pytest.mark.usefixtures("compiled_route")
@pytest.mark.parametrize("seed", seeds(1, 12))
def test_a_study_of_unequal_sizes_has_the_closed_form(seed):
    case = case_of(seed)
    sets = [data_of(case, firms, years) for firms, years in [(25, 14), (21, 14), (30, 12)]]
    study = jgmm.fit_many(model_of(case), sets, missing=case.missing, weights=case.weights)
    found = np.c_[study.params["x"], study.std_errors["x"]]
    assert_allclose(found, [closed_form(case, each) for each in sets], rtol=1e-5)
