"""The optimisers of Optax as solvers."""

import optax
from numpy.testing import assert_allclose

import jgmm
from tests.tables import Z


def test_an_optimiser_may_begin_with_a_zero_update():
    solver = jgmm.Optax(optax.sgd(optax.warmup_constant_schedule(0.0, 0.5, 10)))
    assert_allclose(
        jgmm.GMM(lambda p, y: y - p, 0.0, solver=solver).fit(Z + 2).params, Z.mean() + 2
    )
