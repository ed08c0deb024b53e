"""A message gives a remedy, and one that the user can take."""

import functools
import inspect
import itertools
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jgmm
from jgmm.results.diagnosis import explain
from jgmm.status import Status
from tests import designs
from tests.designs import formula
from tests.models.panels import by_hand
from tests.tables import FRAME, Z


def by_code(p, row):
    return (row["y"] - p[row["w"]]) * jnp.ones(2)


REMEDIES = {
    r"Write \*\*": lambda: formula("y ~ I(x^2)").fit(FRAME),
    r"I\(x\*\*2\)": lambda: formula("y ~ x + x^2"),
    r"\[x ~ z\]": lambda: formula("y ~ x | z"),
    "in place of the dot": lambda: formula("y ~ ."),
    "takes 'x' to be exogenous": lambda: formula("y ~ 1 + w*x + [x ~ z]"),
    "takes 'w:x' to be exogenous": lambda: formula("y ~ 1 + w:x + [x ~ z]"),
    "'z' holds numbers stored as text": lambda: formula("y ~ 1 + [x ~ z]").fit(
        FRAME.assign(z=[f"{each:.1f}".replace(".", ",") for each in Z])
    ),
    r"\.fit\(data\)": lambda: formula("y ~ x", FRAME),
    "jgmm.Cluster": lambda: formula("y ~ x", cluster="g"),
    "names as two arguments": lambda: jgmm.Cluster(["firm", "year"]),
    "reset_index": lambda: formula("y ~ x").fit(FRAME.set_index("x")),
    r"astype\(int\)(.|\n)*line \d+: return \(row": lambda: jgmm.GMM(by_code, np.zeros(2)).fit(
        FRAME
    ),
    "zero under the null": lambda: formula("y ~ x").fit(FRAME).wald_test(lambda p: p["x"] == 1),
    "applies roll": lambda: jgmm.GMM(lambda t, r: t - jnp.roll(r["x"], 1), 0.0).fit(FRAME),
    "applies median": lambda: jgmm.GMM(lambda t, r: t - jnp.median(r["x"]), 0.0).fit(FRAME),
    "applies cumsum": lambda: jgmm.GMM(lambda t, r: t - jnp.cumsum(r["x"]), 0.0).fit(FRAME),
    r"no attribute 'expp'\nIn ": lambda: jgmm.GMM(lambda t, r: jnp.expp(t), 0.0).fit(FRAME),
}


@pytest.mark.parametrize("words", REMEDIES)
def test_first_attempts_get_their_remedy(words):
    with pytest.raises(jgmm.JgmmError, match=words):
        REMEDIES[words]()


def test_a_size_in_place_of_a_level_warns():
    with pytest.warns(jgmm.JgmmWarning, match="pass 0.95"):
        formula("y ~ x").fit(FRAME).conf_int(0.05)


def test_no_advice_is_of_an_option_that_is_set_or_lacking():
    options = {"starts": 3, "method": "one-step", "bounds": {"b": (-9, 9)}}
    spent = {
        r"starts=|one-step|add bounds|use float64|leave the solver|use IV|draws": jgmm.IV(
            designs.residual, designs.Z, designs.START, **options
        ).fit(designs.linear_data()),
        r"starts=|in the solver|leave the solver|draws": jgmm.DynamicPanel(
            "y", {"y": 1}, gmm={"y": (2, 3)}
        ).fit(by_hand.simulated()),
    }
    for (pattern, fit), status in itertools.product(spent.items(), Status):
        said = explain(fit._outcome._replace(status=status), fit._problem)
        assert not re.search(pattern, " ".join(said), re.IGNORECASE), status
    model = jgmm.DynamicPanel("y", {"y": 1}, gmm={"y": (2, 6)}, collapse=True)
    with pytest.raises(jgmm.JgmmError, match="Use fewer lags"):
        model.fit(by_hand.simulated(units=4))


def test_any_option_that_a_message_advises_exists_and_is_not_set():
    """Every model, under each set of options, meets each bad data set and takes a test."""
    good = designs.linear_data(n=60) | {"firm": np.arange(60) % 3}
    tables = [
        good,
        good | {"y": np.r_[np.nan, good["y"][1:]]},
        good | {designs.Z[-1]: good[designs.Z[1]]},
    ]
    panels = [by_hand.simulated(), by_hand.simulated(units=4)]
    builders = [
        (jgmm.LinearIV, ("y", designs.X, designs.Z), tables),
        (jgmm.IV, (designs.residual, designs.Z, designs.START), tables),
        (functools.partial(jgmm.DynamicPanel, gmm={"y": (2, None)}), ("y", {"y": 1}), panels),
    ]
    choices = [
        {},
        {"method": "one-step"},
        {"weighting": "diagonal"},
        {"collapse": True},
        {"covariance": jgmm.Cluster("firm")},
    ]
    advised = set()
    for (kind, args, data_sets), options in itertools.product(builders, choices):
        known = {*inspect.signature(kind).parameters, *inspect.signature(jgmm.GMM.fit).parameters}
        for data in data_sets if set(options) <= known else ():
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                try:
                    fit = kind(*args, **options).fit(data)
                    fit.c_test(-1)
                except jgmm.JgmmError as error:
                    said.append(error)
            text = " ".join(str(getattr(each, "message", each)) for each in said)
            for name, value in re.findall(r'\b(\w+)=("[\w-]+"|\w*)', text):
                assert name in known, text
                assert repr(options.get(name, "...")).replace("'", '"') != value, text
                advised.add(name)
    assert advised >= {"missing", "method", "weighting", "collapse"}


def test_a_test_without_any_covariance_asks_for_one():
    model = jgmm.MinimumDistance(lambda b: b * np.ones(2), 0.0, method="one-step")
    result = model.fit_moments([1.0, 2.0])
    for test in (result.j_test(), result.wald_test("theta = 0")):
        assert "Pass cov" in test.reason


def test_smm_without_draws_asks_for_them():
    with pytest.raises(jgmm.JgmmError, match="Pass draws"):
        jgmm.SMM(lambda p, e: p + e, np.mean, 1.0, shocks=(20,))
