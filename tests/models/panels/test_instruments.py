"""Instruments and regressors that cannot serve are dropped or named."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests.designs import flat, formula
from tests.models.panels import by_hand
from tests.tables import TABLE


@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_a_regressor_that_varies_only_by_rounding_is_dropped(transform):
    y, people = by_hand.simulated()["y"], np.random.default_rng(0).lognormal(size=(300, 8))
    options = {"gmm": {"y": (2, 4)}, "iv": {"area": 0}, "transform": transform}
    model, area = jgmm.DynamicPanel("y", {"y": 1, "area": 0}, **options), people[:, :1]
    with pytest.warns(jgmm.JgmmWarning, match="'area' were dropped"):
        right, found = (
            model.fit({"y": y, "area": x}) for x in (area + 0 * people, people / (people / area))
        )
    assert_allclose(flat(found.params), flat(right.params))


@pytest.mark.parametrize(
    "options", [{"iv": {"y": 1}}, {"transform": "orthogonal"}, {"system": True}], ids=str
)
def test_an_instrument_that_holds_the_error_is_named(options):
    data = by_hand.simulated()
    assert not jgmm.DynamicPanel("y", {"y": 1}, iv={"y": 2}).fit(data).warnings
    with pytest.warns(jgmm.JgmmWarning, match="'y' is an instrument in iv"):
        jgmm.DynamicPanel("y", {"y": 1}, **{"iv": {"y": 2}} | options).fit(data)
    with pytest.warns(jgmm.JgmmWarning, match="'y' is the dependent variable"):
        formula("y ~ 1 + [x ~ y]").fit(TABLE)


def test_instruments_that_one_unit_alone_has_are_dropped():
    random = np.random.default_rng(0)
    y = random.normal(size=(800, 31)) + random.normal(size=(800, 1))
    for period in range(1, 31):
        y[:, period] += 0.5 * y[:, period - 1]
    since = np.arange(11) - random.integers(-3, 8, size=(800, 1))
    is_seen = (since >= 0) & (since < 7) | (np.arange(800) == 0)[:, None]
    model = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, None)})
    fit = model.fit({"y": np.where(is_seen, y[:, 20:], np.nan)})
    assert abs(fit.params["L1.y"] - 0.5) < 3 * fit.std_errors["L1.y"]
    assert "collinear instrument" in fit.summary()
