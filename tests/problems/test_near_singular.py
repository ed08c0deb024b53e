"""An Omega that is nearly singular where the model misses the data."""

import jax.numpy as jnp
import numpy as np
import pytest

import jgmm

RANDOM = np.random.default_rng(0)
COMMON, NOISE = RANDOM.normal(size=201), RANDOM.normal(size=(200, 2))


def one_shock(scale, shocks):
    return scale * jnp.stack([shocks[1:], 0.5 * shocks[1:] + 0.02 * shocks[:-1]], axis=1)


def model(**options):
    return jgmm.SMM(one_shock, lambda y: y.std(axis=0), 1.0, shocks=201, draws=20, **options)


OF_THE_MODEL = np.asarray(one_shock(1.0, COMMON))
OF_TWO_SHOCKS = OF_THE_MODEL + NOISE * [0, 0.3]


def test_stochastic_singularity_is_named_with_its_remedy():
    with pytest.warns(jgmm.JgmmWarning, match='nearly singular.*"diagonal".*stochastic singul'):
        model().fit(OF_TWO_SHOCKS)
    result = model(weighting="diagonal").fit(OF_TWO_SHOCKS)
    assert abs(result.params - 1) < 0.2


def test_the_same_omega_is_no_fault_where_the_data_obey_it():
    result = model().fit(OF_THE_MODEL)
    assert np.linalg.cond(result.moment_cov) > 1e3
    assert abs(result.params - 1) < 3 * result.std_errors


@pytest.mark.slow
def test_one_statistic_that_the_model_cannot_move_is_named():
    def statistics(y):
        return {"sd": y[:, 0].std(), "together": jnp.corrcoef(y.T)[0, 1]}

    with pytest.warns(jgmm.JgmmWarning, match="nearly singular.*'together'"):
        jgmm.SMM(one_shock, statistics, 1.0, shocks=201, draws=20).fit(OF_TWO_SHOCKS)


@pytest.mark.parametrize("correlation", [0.9999, 0.5])
def test_a_given_omega_is_blamed_only_if_it_is_the_cause(correlation, recwarn):
    cov = 1e-4 * np.array([[1, correlation], [correlation, 1]])
    result = jgmm.MinimumDistance(lambda t: t * jnp.ones(2), 0.0).fit_moments([1.0, 1.2], cov)
    assert result.j_statistic > 300
    assert any("nearly singular" in each for each in result.warnings) == (correlation > 0.9)


@pytest.mark.slow
def test_a_compiled_study_says_so_too(compiled_route):
    with pytest.warns(
        jgmm.JgmmWarning, match=r"In 1 of 2 .*replication 1, .*\(Omega\) is nearly singular"
    ):
        jgmm.fit_many(model(), np.stack([OF_THE_MODEL, OF_TWO_SHOCKS]))


def test_an_exact_singularity_of_the_model_is_refused_with_the_same_advice():
    exact = jgmm.SMM(
        lambda s, e: s * e[:, None] * jnp.array([1, 0.5]),
        lambda y: y.std(axis=0),
        1.0,
        shocks=200,
        draws=20,
    )
    with pytest.raises(jgmm.JgmmError, match='stochastic singularity.*"diagonal"'):
        exact.fit(OF_TWO_SHOCKS)
