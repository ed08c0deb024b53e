"""A kind of problem that is defined here alone gets a fit, a compiled study and a bootstrap."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from jgmm.core.presets import settings_of
from jgmm.covariance.covariance import Given, LongRun
from jgmm.errors import NotApplicableError
from jgmm.execution.driver import xp
from jgmm.execution.pytrees import pytree
from jgmm.fitting.posed import pose
from jgmm.inputs.keys import stream
from jgmm.inputs.space import ParameterSpace
from jgmm.models.model import DataModel
from jgmm.problems.base import ModelProblem
from jgmm.problems.resampling import Scheme


@pytree
class CommonMeanProblem(ModelProblem):
    """Every column has the mean exp(a), so g is the columns' means less that."""

    data: jax.Array

    @property
    def n(self):
        return len(self.data)

    def prepared(self):
        return self.replace(target=self.data.mean(axis=0))

    def moments(self, theta):
        return self.target - xp.exp(self.space.full(theta))

    def linearize(self, theta):
        slopes = -xp.exp(self.space.full(theta))[:, None] * xp.ones_like(self.target)
        return self.moments(theta), self.space.chained(theta, slopes)

    def own_covariance(self, theta, moments):
        centred = self.data - self.target
        return LongRun.of(centred.T @ centred / self.n)

    def scheme(self, outcome, resample, block_length):
        return Scheme(unit="rows")

    def resampled(self, scheme, outcome, key):
        rows = jax.random.randint(stream(key, "data", 0), (self.n,), 0, self.n)
        return self.replace(data=xp.asarray(self.data)[rows] - outcome.moments)  # recentred


class CommonMean(DataModel):
    def __init__(self, method="two-step"):
        settings = settings_of(
            method=method,
            weighting="optimal",
            covariance=Given(),
            se="sandwich",
            se_covariance=None,
            small_sample=False,
            solver=jgmm.GaussNewton(),
            starts=1,
        )
        self._configure(settings, None, space=ParameterSpace.of({"a": 0.0}, None, None, None, None))

    def _pose(self, data, call):
        names = tuple(f"column {place}" for place in range(data.shape[1]))
        common = self._common(names, call, self._binder(call).evaluator, data)
        problem = CommonMeanProblem(**common, data=data)
        return pose(problem, call, model="Common mean", covariance="of the rows", n_obs=len(data))


SETS = 2 + np.random.default_rng(0).normal(size=(3, 200, 2)) @ [[1.0, 0.5], [0.0, 2.0]]


def closed_form(data):
    """The estimate, its standard error and J, by generalised least squares."""
    weight, means = len(data) * np.linalg.inv(np.cov(data.T, bias=True)), data.mean(axis=0)
    mean = weight.sum(axis=0) @ means / weight.sum()
    return np.log(mean), weight.sum() ** -0.5 / mean, (means - mean) @ weight @ (means - mean)


def figures(found):
    return found.params["a"], found.std_errors["a"], found.j_statistic


@pytest.mark.parametrize("method", ["two-step", "cue"])
def test_a_fit(method):
    assert_allclose(figures(CommonMean(method).fit(SETS[0])), closed_form(SETS[0]), rtol=1e-6)


def test_a_compiled_study(compiled_route, monkeypatch):
    monkeypatch.setattr("jgmm.studies.running.job.on_the_host", None)
    study = jgmm.fit_many(CommonMean(), SETS)
    assert_allclose(np.transpose(figures(study)), list(map(closed_form, SETS)), rtol=1e-6)


def test_a_bootstrap():
    result = CommonMean().fit(SETS[0])
    study = jgmm.bootstrap(result, replications=2, key=5)
    for number, found in enumerate(np.transpose(figures(study))):
        key = jax.random.key_data(stream(jax.random.PRNGKey(5), "resamples", number))
        rows = jax.random.randint(stream(key, "data", 0), (200,), 0, 200)
        recentred = SETS[0] - SETS[0].mean(axis=0) + np.exp(result.params["a"])
        assert_allclose(found, closed_form(recentred[rows]), rtol=1e-6)


def test_what_the_kind_does_not_define_is_refused(monkeypatch, tmp_path):
    result = CommonMean().fit(SETS[0])
    with pytest.raises(NotApplicableError, match="wild bootstrap"):
        jgmm.bootstrap(result, replications=2, resample="wild")
    with pytest.raises(NotApplicableError, match="no checkpoint"):
        CommonMean().fit(SETS[0], checkpoint=tmp_path)
    monkeypatch.delattr(CommonMeanProblem, "scheme")
    with pytest.raises(NotApplicableError, match="no bootstrap"):
        jgmm.bootstrap(result, replications=2)
