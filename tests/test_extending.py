"""A new covariance or solver is one class, as the architecture page shows."""

import re
import sys
import types

import jax
import numpy as np
from numpy.testing import assert_allclose

import jgmm
from tests import designs

IMPORTS = """
import dataclasses
from jgmm import Status
from jgmm.covariance.covariance import Covariance, LongRun
from jgmm.execution.driver import while_loop, xp
from jgmm.solvers.criterion import clip, minimum_at
from jgmm.solvers.solver import Solver
"""


def test_the_classes_of_the_manual_work_under_both_drivers(monkeypatch):
    page = (designs.ROOT / "docs" / "architecture.md").read_text()
    monkeypatch.setitem(sys.modules, "shown", shown := types.ModuleType("shown"))
    exec(IMPORTS + re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], vars(shown))
    data, options = designs.linear_data(), {"covariance": shown.Uncorrelated()}
    model = jgmm.GMM(designs.moment, designs.START, solver=shown.FullSteps(), **options)
    expected = jgmm.GMM(designs.moment, designs.START, weighting="diagonal").fit(data)
    for found in (model.fit(data), jax.jit(model.estimate)(data)):
        assert found.converged
        assert_allclose(designs.flat(found.params), designs.flat(expected.params))
        assert_allclose(found.moment_cov, np.diag(expected.moment_cov.diagonal()))
