"""Variants of one model: replace, targets, and what the tables say of them."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jgmm

RANDOM = np.random.default_rng(0)
Z = RANDOM.normal(size=(200, 4))
X = Z.sum(axis=1) + RANDOM.normal(size=200)
DATA = {"z": Z, "x": X, "y": 2 * X + RANDOM.normal(size=200)}
DESIGN = np.array([[1.0, 0], [1, 1], [1, 2], [1, 3], [1, 4]])
VALUES, COV = np.array([1.0, 0.9, 0.7, 0.8, 0.4]), 0.01 * (np.eye(5) + 0.3)


def moment(b, row):
    return {"z": (row["y"] - b * row["x"]) * row["z"]}


def whole(b, data):
    return {"z": (data["y"] - b * data["x"])[:, None] * data["z"]}


def line(p):
    return DESIGN @ jnp.array([p["a"], p["b"]])


def test_replace_changes_one_option_and_ignores_later_edits():
    fixed = {"b": -0.1}
    model = jgmm.MinimumDistance(line, {"a": 0.0, "b": 0.0}, fixed=fixed)
    fixed["b"] = 5.0
    equal = pickle.loads(pickle.dumps(model)).replace(method="one-step").fit_moments(VALUES, COV)
    assert equal.params["a"] == pytest.approx(VALUES.mean() + 0.2)
    assert "two-step" in repr(model)
    with pytest.raises(jgmm.JgmmError, match="weighting"):
        model.replace(weigthing="diagonal")


def test_replace_keeps_a_formula():
    model = jgmm.LinearIV.from_formula("y ~ 1 + x").replace(small_sample=True)
    data = {"x": X, "y": DATA["y"]}
    assert len(model.fit(data).names) == 2
    assert model.replace(formula="y ~ x").fit(data).params["x"] == pytest.approx(
        X @ data["y"] / (X @ X)
    )


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (moment, {"targets": ["z[0]", "z[2]"]}),
        (whole, {"targets": lambda name: name[2] in "02", "vectorized": True, "jit": False}),
    ],
)
def test_targets_of_gmm(function, options):
    result = jgmm.GMM(function, 0.0, method="one-step", **options).fit(DATA)
    a, c = Z[:, ::2].T @ X, Z[:, ::2].T @ DATA["y"]
    assert result.moment_names == ("z[0]", "z[2]")
    assert result.params == pytest.approx(a @ c / (a @ a), rel=1e-6)


def test_a_targets_function_must_choose_something():
    with pytest.raises(jgmm.JgmmError, match="true for none"):
        jgmm.GMM(moment, 0.0, targets=lambda name: False).fit(DATA)


def test_compare_says_how_models_differ():
    model = jgmm.MinimumDistance(line, {"a": 0.0, "b": 0.0})
    models = {
        "all": model,
        "few": model.replace(targets=lambda name: name != "moment[4]"),
        "diagonal": model.replace(weighting="diagonal"),
    }
    fits = {name: each.fit_moments(VALUES, COV) for name, each in models.items()}
    for moments in (False, True):
        text = " ".join(jgmm.compare(fits, moments=moments).split())
        assert "all, few: optimal, in one step. diagonal: diagonal, in one step." in text
        assert "all, diagonal: moment[4]. few: none." in text
        assert "Covariance" not in text


@pytest.mark.parametrize(
    "limit",
    [
        {"bounds": {"b": (0, None)}},
        {
            "constraints": [jgmm.Increasing(["zero", "b"])],
            "start": {"a": 0.0, "zero": 0.0, "b": 0.1},
            "fixed": {"zero": 0.0},
        },
    ],
)
def test_a_parameter_on_its_bound_counts_as_fixed_in_the_fit_table(limit):
    model = jgmm.MinimumDistance(line, {"a": 0.0, "b": 0.1}, targets=lambda x: x != "moment[2]")
    with pytest.warns(jgmm.JgmmWarning, match="bound"):
        table = model.replace(**limit).fit_moments(VALUES, COV).fit_table()
    # The estimate of a is the mean of four values with a common error, which cancels in each gap.
    np.testing.assert_allclose(table.to_frame()["std_error"], 0.1 * np.sqrt([0.75] * 4 + [1.25]))
    assert "fixed there" in table
