"""IV, LinearIV, formulas and optimal instruments."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jgmm
from tests import designs
from tests.designs import X, Z, flat

DATA = designs.linear_data()
Y, REGRESSORS, INSTRUMENTS = designs.matrices(DATA)


def test_three_models_agree_on_one_problem():
    first = np.linalg.inv(INSTRUMENTS.T @ INSTRUMENTS)
    theta, cov, j, _ = designs.two_step(DATA, first)
    for model in (
        jgmm.GMM(
            lambda p, row: {z: designs.residual(p, row) * row[z] for z in Z},
            designs.START,
            initial_weight=first,
        ),
        jgmm.IV(designs.residual, Z, designs.START),
        jgmm.LinearIV("y", X, Z),
    ):
        result = model.fit(DATA)
        assert result.moment_names == tuple(Z)
        assert_allclose([*flat(result.params), result.j_statistic], [*theta, j], rtol=1e-9)
        assert_allclose(result.cov, cov, rtol=1e-9)


def test_weighted_least_squares_with_classical_errors():
    weights = np.where(np.arange(200) < 10, 0, 1 / (1 + DATA["z1"] ** 2))
    model = jgmm.LinearIV("y", X, covariance=jgmm.Homoskedastic(), small_sample=True)
    result, root = model.fit({**DATA, "w": weights}, weights="w"), np.sqrt(weights)
    theta, (squares,), *_ = np.linalg.lstsq(REGRESSORS * root[:, None], Y * root)
    assert_allclose(flat(result.params), theta)
    assert_allclose(result.cov, squares / 188 * np.linalg.inv(REGRESSORS.T * weights @ REGRESSORS))


def test_first_stage_f_is_the_classical_one():
    result = jgmm.LinearIV("y", X, Z, covariance=jgmm.Homoskedastic()).fit(DATA)
    full, empty = np.linalg.lstsq(INSTRUMENTS, DATA["x"])[1][0], 200 * DATA["x"].var()
    assert_allclose(
        result.first_stage().to_frame().loc["x", "f_statistic"], (empty - full) / 3 / (full / 196)
    )
    assert "F(3, 196)" in result.summary()


def test_a_formula_builds_dummies_and_drops_only_its_own_gaps():
    frame = pd.DataFrame(DATA).assign(group=pd.Categorical(np.arange(200) % 3), note=np.nan)
    frame.loc[7, "z2"] = np.nan
    model = jgmm.LinearIV.from_formula("y ~ 1 + group + [x ~ z1 + np.exp(z2)]", method="one-step")
    with pytest.raises(jgmm.JgmmError, match="'z2' in 1 row"):
        model.fit(frame)
    result, kept = model.fit(frame, missing="drop"), frame.drop(7)
    exogenous = [kept["const"], kept["group"] == 1, kept["group"] == 2]
    x, z = (
        np.column_stack([*exogenous, kept["x"]]),
        np.column_stack([*exogenous, kept["z1"], np.exp(kept["z2"])]),
    )
    assert result.names == ("Intercept", "group[T.1]", "group[T.2]", "x")
    assert_allclose(
        flat(result.params), designs.linear_gmm(kept["y"], x, z, np.linalg.inv(z.T @ z))
    )


def test_a_formula_has_no_intercept_unless_written():
    assert_allclose(
        jgmm.LinearIV.from_formula("y ~ x").fit(DATA).params["x"],
        Y @ DATA["x"] / (DATA["x"] @ DATA["x"]),
    )


def system(p, row):
    return {"demand": row["y"] - p[0] * row["x"] - p[1], "supply": row["x"] - p[2] * row["z1"]}


def test_a_homoskedastic_system_is_three_stage_least_squares():
    result = jgmm.IV(system, Z, np.zeros(3), covariance=jgmm.Homoskedastic()).fit(DATA)
    y, z = np.concatenate([Y, DATA["x"]]), np.kron(np.eye(2), INSTRUMENTS)
    x = np.block([[REGRESSORS, np.zeros((200, 1))], [np.zeros((200, 2)), DATA["z1"][:, None]]])
    errors = (y - x @ designs.linear_gmm(y, x, z, np.linalg.inv(z.T @ z))).reshape(2, -1)
    weight = np.linalg.inv(np.kron(errors @ errors.T, INSTRUMENTS.T @ INSTRUMENTS))
    assert_allclose(result.params, designs.linear_gmm(y, x, z, weight))
    assert result.moment_names[5] == "supply*z1"


def test_a_matrix_gives_each_equation_its_own_instruments():
    result = jgmm.IV(
        system, lambda r: jnp.array([[1, 0], [r["z2"], 0], [0, r["z1"]]]), np.zeros(3)
    ).fit(DATA)
    slope = np.cov(Y, DATA["z2"])[0, 1] / np.cov(DATA["x"], DATA["z2"])[0, 1]
    assert_allclose(
        result.params[[0, 2]], [slope, DATA["x"] @ DATA["z1"] / (DATA["z1"] @ DATA["z1"])]
    )


def test_given_optimal_instruments_are_weighted_least_squares():
    optimal = jgmm.OptimalInstruments(
        derivative=lambda p, r: -jnp.array([r["x"], 1]), variance=lambda p, r: 1 + r["x"] ** 2
    )
    result = jgmm.IV(designs.residual, optimal, designs.START).fit(DATA)
    assert_allclose(
        flat(result.params), np.polyfit(DATA["x"], Y, 1, w=(1 + DATA["x"] ** 2) ** -0.5)
    )


def test_estimated_optimal_instruments_of_a_system_near_the_bound():
    x, e, f = np.random.default_rng(0).normal(size=(3, 20_000))
    scale, loading = np.exp(0.6 * x), 0.8 + 0.3 * x
    data = {"x": x, "y": 2 * x + scale * e, "w": -x + loading * scale * e + 0.5 * f}
    optimal = jgmm.OptimalInstruments(lambda r: jnp.array([1, r["x"]]))
    result = jgmm.IV(
        lambda p, r: jnp.array([r["y"], r["w"]]) - p * r["x"], optimal, np.zeros(2)
    ).fit(data)
    inverse = np.array([[1 / scale**2 + 4 * loading**2, -4 * loading], [-4 * loading, 4 + 0 * x]])
    assert_allclose(np.diag(result.cov), np.diag(np.linalg.inv(inverse @ x**2)), rtol=0.1)
    assert np.all(np.abs(result.params - [2, -1]) < 3 * result.std_errors)


def test_a_labelled_weight_is_aligned_and_any_name_serves():
    data, weight = designs.linear_data(), np.diag([1.0, 9.0, 4.0, 0.5]) + 0.2
    labelled = pd.DataFrame(weight, designs.Z, designs.Z).iloc[[2, 0, 3, 1], [2, 0, 3, 1]]
    model = jgmm.LinearIV(
        "y", ["[x]", "const"], designs.Z, method="one-step", initial_weight=labelled
    )
    result = model.fit({**data, "[x]": data["x"]})
    assert_allclose(flat(result.params), designs.linear_gmm(*designs.matrices(data), weight))
    z_ratio = (result.params["[x]"] - 2) / result.std_errors["[x]"]
    assert_allclose(result.wald_test(fixed={"[x]": 2}).statistic, z_ratio**2)


def test_clusters_of_weight_zero_do_not_count():
    data, groups = designs.linear_data(), np.arange(200) % 20
    data, is_kept = pd.DataFrame({**data, "group": groups}), groups % 3 == 1
    model = jgmm.LinearIV(
        "y", designs.X, designs.Z, covariance=jgmm.Cluster("group"), small_sample=True
    )
    weighted, subset = model.fit(data, weights=1.0 * is_kept), model.fit(data[is_kept])
    assert_allclose(weighted.cov, subset.cov)
    assert "130 of them zero" in weighted.summary()
    assert "F(3, 6)" in weighted.first_stage()
    with pytest.raises(jgmm.JgmmError, match="only 2 clusters"):
        model.fit(data, weights=1.0 * (groups < 2))


def test_a_formula_finds_the_columns_inside_its_transforms():
    data = designs.linear_data()
    result = jgmm.LinearIV.from_formula("y ~ 1 + center(`x 1`) + scale(z2)").fit(
        {**data, "x 1": data["x"]}
    )
    x = [np.ones(200), data["x"] - data["x"].mean(), stats.zscore(data["z2"], ddof=1)]
    assert_allclose(flat(result.params), np.linalg.lstsq(np.column_stack(x), data["y"])[0])
