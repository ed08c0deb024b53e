"""A study assumes nothing from one data set that another could break."""

import jax
import numpy as np
import pytest

import jgmm

UNIT, YEAR = np.divmod(np.arange(120), 4)
COMPILED = {"collect": lambda fit: fit.j_statistic}  # since a short study would run on the host


@pytest.mark.slow
def test_each_point_of_a_grid_has_its_own_swept_regressors():
    def dgp(key, truth):
        x, w, noise = jax.random.normal(key, (3, 120))
        w = w[UNIT] + truth["spread"] * w
        return {"y": x + w + noise, "x": x, "w": w, "unit": UNIT}

    model = jgmm.LinearIV("y", ["x", "w"], absorb=["unit"], small_sample=True)
    with pytest.warns(jgmm.JgmmWarning, match="effects absorb 'w'"):
        studies = jgmm.monte_carlo(model, dgp, replications=3, grid={"spread": [0, 1]}, **COMPILED)
    flat, varied = studies.values()
    assert list(flat.params) == ["x"] and flat.converged.all()
    assert varied.params["w"][2] == pytest.approx(model.fit(varied.data(2)).params["w"])


@pytest.mark.slow
def test_a_regressor_that_equals_its_instrument_in_the_first_sets_is_checked_in_the_rest():
    z1, z2, z3, v, u, noise = np.random.default_rng(0).normal(size=(6, 12, 100))
    x1, x2 = z1 + u * (np.arange(12) == 11)[:, None], z2 + z3 + v
    data = {"y": v + noise, "x1": x1, "x2": x2, "z1": z1, "z2": z2, "z3": z3}
    model = jgmm.LinearIV("y", ["x1", "x2"], ["z1", "z2", "z3"])
    study = jgmm.fit_many(model, data, collect=lambda fit: fit.weak_instruments().cragg_donald)
    for place in (0, 11):
        right = model.fit({name: x[place] for name, x in data.items()}).weak_instruments()
        assert study.collected[place] == pytest.approx(right.cragg_donald)


@pytest.mark.slow
@pytest.mark.parametrize("flat", [1, 11])
def test_a_panel_keeps_an_instrument_that_the_first_sets_lack(flat):
    y, z = np.random.default_rng(0).normal(size=(2, 12, 80, 5))
    z[:flat] = z[:flat, :, :1]
    model = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, 2)}, iv={"z": 0})
    study = jgmm.fit_many(model, {"y": y, "z": z}, **COMPILED)
    for place in (0, 11):
        right = model.fit({"y": y[place], "z": z[place]})
        assert study.params["L1.y"][place] == pytest.approx(right.params["L1.y"])


@pytest.mark.slow
def test_traced_weights_of_zero_cost_their_groups_no_degrees_of_freedom():
    x, noise = np.random.default_rng(0).normal(size=(2, 120))
    data = {"y": x + noise, "x": x, "unit": UNIT, "year": YEAR}
    # Some units have no weight, one is left with one row, and the rest fall into two sets.
    weights = 1.0 * ((UNIT > 4) & ((UNIT % 2 == 0) == (YEAR < 2)) & (np.arange(120) != 24))
    model = jgmm.LinearIV("y", ["x"], absorb=["unit", "year"], small_sample=True)
    found = jax.jit(lambda w: model.estimate(data, weights=w).std_errors["x"])(weights)
    right = model.fit({name: each[weights > 0] for name, each in data.items()})
    assert found == pytest.approx(right.std_errors["x"])
