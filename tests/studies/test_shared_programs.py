"""Simulators, vectorized functions and panels share a solver across sizes, and give their fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgmm
from jgmm.execution import switches
from jgmm.fitting.posed import Call
from jgmm.studies.compiling import pipeline, stages
from jgmm.studies.compiling.families import families_of
from tests.designs import AUTOCOVARIANCES, flat, moving_average

pytestmark = [
    pytest.mark.usefixtures("compiled_route", "on_the_cpu"),
    pytest.mark.filterwarnings("ignore::jgmm.JgmmWarning"),
]

TRUTH, START = {"b": 0.3, "sigma": 1.0}, {"b": 0.1, "sigma": 1.2}


@pytest.fixture
def families(monkeypatch):
    """The number of members in each family that a study has used."""
    seen, in_family = set(), pipeline.in_family

    def counted(problem, family, *others):
        seen.add(len(family))
        return in_family(problem, family, *others)

    monkeypatch.setattr(pipeline, "in_family", counted)
    monkeypatch.setattr(
        "jgmm.studies.running.job.on_the_host", None
    )  # or `fit` would be its own judge
    return seen


def series(key, n):
    return moving_average(TRUTH, jax.random.normal(key, (n + 1,)))


def smm(n, draws=3, simulate=moving_average, statistics=AUTOCOVARIANCES, **options):
    options = {"shocks": n + 1, "covariance_draws": 70} | options
    return jgmm.SMM(simulate, statistics, START, draws=draws, **options)


def assert_are_the_fits(studies, rtol=1e-6):
    for study in studies.values():
        fit = study.refit(1)
        for name in ("params", "std_errors"):
            ours = [each[1] for each in getattr(study, name).values()]
            assert_allclose(ours, flat(getattr(fit, name)), rtol=rtol)
        assert_allclose(study.j_statistic[1], fit.j_statistic, rtol=10 * rtol)


@pytest.mark.slow
def test_one_program_serves_all_lengths_and_draws(families, compilations):
    def run(**design):
        return jgmm.monte_carlo(smm, design=design, truth=TRUTH, replications=3)

    studies = run(n=[203, 317], draws=[1, 16, 40])
    assert families == {2}
    assert len(compilations) == 2 + 2 + 1  # each length's data and statistics, and the solver
    more = run(n=[317], draws=[16, 17, 5])
    assert families == {2, 1}  # whatever an earlier study has compiled
    assert_array_equal(more[317, 16].params["b"], studies[317, 16].params["b"])
    assert_are_the_fits({0: studies[203, 40], 1: studies[203, 1], 2: more[317, 17]})


def test_a_long_study_keeps_programs_of_its_own():
    problems = [smm(n)._pose(np.arange(n, dtype=float), Call()).problem for n in (200, 300)]
    assert len(families_of(dict.fromkeys(problems, 1000))) == 2
    assert not families_of(dict.fromkeys(problems, 10**7))


def step(p, last, shock):
    return shock, p["sigma"] * (shock + p["b"] * last)


@pytest.mark.slow
def test_single_long_paths_share_a_solver(families):
    def model(n):
        statistics = jgmm.Averages(lambda y: y[0] * y, lags=2)
        return smm(n, 1, jgmm.Markov(step, 0.0), statistics, shocks=600 * n, **HAC)

    assert_are_the_fits(jgmm.monte_carlo(model, series, design={"n": [200, 300]}, replications=2))
    assert families == {2}


def test_the_optimal_and_diagonal_weights_share_a_search(monkeypatch):
    def dgp(key):
        x = jax.random.normal(key, (40, 4)) @ np.triu(np.ones((4, 4)))
        return x.mean(axis=0), jnp.cov(x.T) / 40

    optimal, traced = jgmm.MinimumDistance(lambda p: jnp.full(4, p["mu"]), {"mu": 0.7}), []
    models = {
        "optimal": optimal,
        "diagonal": optimal.replace(weighting="diagonal"),
        "equal": optimal.replace(method="one-step"),
    }
    search = stages.first_search
    monkeypatch.setattr(stages, "first_search", lambda x: traced.append(1) or search(x))
    studies = jgmm.monte_carlo(models, dgp, replications=3)
    assert len(traced) == 1
    values, cov = studies["optimal"].data(2)
    weights = np.linalg.solve(cov, np.ones(4)), 1 / cov.diagonal(), np.ones(4)
    for study, each in zip(studies.values(), weights, strict=True):
        shares = each / each.sum()
        assert_allclose(study.params["mu"][2], shares @ values, rtol=1e-9)
        assert_allclose(study.std_errors["mu"][2], (shares @ cov @ shares) ** 0.5, rtol=1e-9)


def with_captured(n, draws):
    """Cells of one length have one trace, and other numbers in it."""
    scales, key = np.full(n + 1, 1 + draws / 50), jax.random.key(draws)

    def simulate(p, shocks):
        return moving_average(p, scales * shocks + jax.random.normal(key, (n + 1,)) / 9)

    return smm(n, draws, simulate)


def solved(n, draws):
    def simulate(p, shocks, weights):
        return weights[0] * shocks[1:] + weights[1] * shocks[:-1]

    return smm(n, draws, simulate, solve_model=lambda p: p["sigma"] * jnp.array([1, p["b"]]))


HAC = {"covariance": jgmm.HAC(bandwidth="andrews"), "covariance_draws": None}
MODELS = {
    "streamed, longer than the data": lambda n, draws: smm(
        n, draws, jgmm.Markov(step, 0.0, burn_in=1), shocks=n * draws // 2 + 1, **HAC
    ),
    "captured numbers": with_captured,
    "antithetic, other errors": lambda n, draws: smm(
        n, draws, antithetic=True, se_covariance=jgmm.HAC()
    ),
    "solved": solved,
    "not stored": lambda n, draws: smm(n, draws, store_shocks=False, method="iterated"),
    "cue": lambda n, draws: smm(n, draws, method="cue"),
    "windmeijer, fixed": lambda n, draws: smm(
        n, draws, se="windmeijer", fixed={"sigma": 1.0}, fixed_cov={"sigma": 1e-3}
    ),
    "targets, bootstrap": lambda n, draws: smm(
        n,
        draws,
        covariance=jgmm.Bootstrap(99, block_length=4),
        covariance_draws=None,
        targets=["statistic[1]", "statistic[2]", "statistic[3]"],
    ),
    "a function for shocks": lambda n, draws: smm(
        n,
        draws,
        lambda p, e: moving_average(p, e["size"] * e["sign"]),
        shocks=lambda key: {
            "size": abs(jax.random.normal(key, (n + 1,))),
            "sign": jax.random.rademacher(jax.random.fold_in(key, 1), (n + 1,)),
        },
    ),
}


@pytest.mark.quick_cases("streamed, longer than the data")
@pytest.mark.parametrize("name", list(MODELS))
def test_each_cell_gives_its_own_fit(name, families):
    cells = [{"n": 200, "draws": 4}, {"n": 200, "draws": 18}, {"n": 300, "draws": 4}]
    assert_are_the_fits(jgmm.monte_carlo(MODELS[name], series, design=cells, replications=2))
    assert max(families) > 1


@pytest.mark.slow
def test_a_costly_simulator_runs_no_spare_draws(families, monkeypatch):
    monkeypatch.setattr("jgmm.execution.sharing.draws._CACHED_NUMBERS", 2**24)  # room for them
    cells = [{"n": 20_000, "draws": 1}, {"n": 20_000, "draws": 3}]
    with switches.without("single-draws"):  # under which one branch serves both
        studies = jgmm.monte_carlo(
            lambda n, draws: smm(n, draws, **HAC), series, design=cells, replications=2
        )
    assert families == {2}
    assert_are_the_fits(studies)


@pytest.mark.slow
def test_data_sets_of_unequal_length_on_the_same_shocks(families):
    shocks = np.random.default_rng(0).normal(size=(20, 401))
    model = jgmm.SMM(moving_average, AUTOCOVARIANCES, START, shocks=shocks, covariance=jgmm.HAC())
    sets = list(np.asarray(series(jax.random.key(0), 64 * 550)).reshape(64, 550))
    sets = [each[:150] for each in sets] + [each[150:] for each in sets]
    fits = jgmm.fit_many(model, sets, key=None, collect=lambda fit: fit.wald_test("b = 0.3"))
    assert not families  # since the check of the draws' noise halves such shocks
    for number in (0, -1):
        fit = model.fit(sets[number])
        assert_allclose(fits.std_errors["b"][number], fit.std_errors["b"], rtol=1e-7)
        expected = fit.wald_test("b = 0.3").statistic
        assert_allclose(fits.collected.statistic[number], expected, rtol=1e-5)


def lagged(p, data):
    x = data["y"] - data["y"].mean()
    z = jnp.stack([x[1:-2], x[:-3], jnp.ones(len(x) - 3), data["z"][3:, 0]], 1)
    return (x[3:] - p["b"] * x[2:-1] - p["a"])[:, None] * z


def persistent(key, n):
    e, z = jax.random.normal(key, (2, n))
    return {"y": jax.lax.scan(lambda x, u: (0.7 * x + u,) * 2, 0.0, e)[1], "z": z[:, None]}


VECTORIZED = {
    "default lags, small sample": lambda n: {"covariance": jgmm.HAC(), "small_sample": True},
    "clusters, cue": lambda n: {"covariance": jgmm.Cluster(np.arange(n - 3) // 2), "method": "cue"},
    "andrews, windmeijer": lambda n: {
        "covariance": jgmm.HAC(bandwidth="andrews", center=True),
        "se": "windmeijer",
    },
    "misspecified": lambda n: {"se": "misspecified"},
    "el": lambda n: {"method": "el"},
    "a function for the weight": lambda n: {
        "initial_weight": lambda data: jnp.diag(1 + data["y"][:4] ** 2)
    },
}


@pytest.mark.quick_cases("default lags, small sample")
@pytest.mark.parametrize("name", list(VECTORIZED))
def test_a_vectorized_function_sees_only_its_own_rows(name, families):
    def model(n):
        return jgmm.GMM(lagged, {"a": 0.0, "b": 0.5}, vectorized=True, **VECTORIZED[name](n))

    assert_are_the_fits(
        jgmm.monte_carlo(model, persistent, design={"n": [90, 400]}, replications=2)
    )
    assert families == {2}


def panel(key, n):
    effect, *errors = jax.random.normal(key, (12, n))
    y = jax.lax.scan(lambda y, e: (0.4 * y + effect + e,) * 2, effect / 0.6, jnp.array(errors))[1]
    is_gap = np.random.default_rng(n).random((n, 5)) < [0.1, 0, 0, 0, 0.1]
    return {
        "y": jnp.where(is_gap, np.nan, y[-5:].T),
        "industry": np.arange(n) // 2,
        "w": 1 + effect**2 / 9,
    }


PANELS = {
    "small sample": {"small_sample": True},
    "system, clusters, weights": {"system": True, "covariance": jgmm.Cluster("industry")},
    "orthogonal, cue": {"transform": "orthogonal", "method": "cue", "time_effects": True},
    "one step": {"method": "one-step", "collapse": True, "se": "misspecified"},
}


@pytest.mark.quick_cases("small sample")
@pytest.mark.parametrize("name", list(PANELS))
def test_padding_disturbs_no_panel(name, families):
    def tests(fit):
        resampled = jgmm.bootstrap(fit, replications=9, key=1).bootstrap_std_errors
        found = fit.ar_test(2), fit.sargan_test()
        return jnp.array([*(each.statistic for each in found), next(iter(resampled.values()))])

    model = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, None)}, **PANELS[name])
    collect = None if name == "small sample" else tests
    studies = jgmm.monte_carlo(
        model,
        panel,
        design={"n": [130, 400]},
        replications=2,
        weights="w" if "weights" in name else None,
        collect=collect,
    )
    assert_are_the_fits(studies)
    for study in studies.values() if collect else ():
        assert_allclose(study.collected[1], tests(study.refit(1)), rtol=1e-6)
