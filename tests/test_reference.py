"""Results of Stata, R, statsmodels and linearmodels, and NIST's certified values."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgmm
from tests import reference
from tests.designs import ROOT, code_of
from tests.reference import entries, flat


def check(case, result):
    assert result.converged
    found = {
        "params": lambda: flat(result.params),
        "std_errors": lambda: flat(result.std_errors),
        "first_step_params": lambda: flat(result.first_step_params),
        "j_stat": lambda: result.j_test().statistic,
        "bandwidth_weight": lambda: result.weight_bandwidth,
        "bandwidth_final": lambda: result.bandwidth,
        "multipliers": lambda: result.multipliers,
        "lr_stat": lambda: result.lr_test().statistic,
        "lm_stat": lambda: case["n"] * result.multipliers @ result.moment_cov @ result.multipliers,
    }
    assert result.j_test().df == case["expected"]["j_df"]
    for name, expected in case["expected"].items():
        if name in found and expected is not None:
            assert_allclose(
                found[name](), expected, rtol=max(case["tolerance"][name], 1e-6), err_msg=name
            )


RESTRICTIONS = {
    "exper": lambda p: p["exper"],
    "expersq": lambda p: p["expersq"],
    "-exper / (2 * expersq) - 20": lambda p: -p["exper"] / (2 * p["expersq"]) - 20,
    "1 / gamma - 1": lambda p: 1 / p["gamma"] - 1,
}


def run_test(result, test):
    if test["kind"] == "wald":
        return result.wald_test(lambda p: [RESTRICTIONS[each](p) for each in test["restrictions"]])
    if test["kind"] == "d":
        return result.d_test(fixed=test["fixed"])
    return result.c_test(test["suspect_moments"])


@pytest.mark.slow_cases("french-beta-cue")
@pytest.mark.parametrize("case", entries("cases.json", "cases"))
def test_gmm_matches(case):
    data = reference.read(case)
    options = reference.options_of(case, data)
    result = jgmm.GMM(reference.moment_of(case), reference.start_of(case), **options).fit(data)
    check(case, result)
    for test in case.get("tests", []):
        found = run_test(result, test)
        assert found.df == test["df"]
        assert_allclose(
            [found.statistic, found.p_value], [test["stat"], test["p_value"]], rtol=1e-6
        )


IV_CASES = (
    "euler-two-step-newey-west",
    "euler-two-step-qs-andrews",
    "docvis-additive",
    "docvis-two-step",
)


@pytest.mark.parametrize(
    "case", entries("cases.json", "cases", lambda case: case["id"] in IV_CASES)
)
def test_iv_matches(case):
    data = reference.read(case)
    options = reference.options_of(case, data, natural=True)
    model = jgmm.IV(
        reference.residual_of(case), case["spec"]["z"], reference.start_of(case), **options
    )
    check(case, model.fit(data))


LINEAR_CASES = ("mroz-two-step", "mroz-cue", "mroz-et", "griliches-two-step", "housing-cluster")


@pytest.mark.parametrize(
    "case", entries("cases.json", "cases", lambda case: case["id"] in LINEAR_CASES)
)
def test_linear_iv_matches(case):
    data, spec = reference.read(case), case["spec"]
    options = reference.options_of(case, data, natural=True)
    check(case, jgmm.LinearIV(spec["y"], spec["x"], spec["z"], **options).fit(data))


def test_sargan_matches():
    case = reference.case_named("griliches-2sls")
    spec = case["spec"]
    model = jgmm.LinearIV(
        spec["y"], spec["x"], spec["z"], method="one-step", covariance=jgmm.Homoskedastic()
    )
    test = model.fit(reference.read(case)).j_test()
    assert test.name == "Sargan test"
    assert_allclose(test.statistic, case["expected"]["sargan_stat"], rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"se": "windmeijer"}, "std_errors_windmeijer"),
        ({"se": "sandwich", "method": "one-step"}, "first_step_std_errors"),
    ],
)
def test_arellano_bond_errors_match(changes, key):
    case = reference.case_named("empluk-arellano-bond")
    data = reference.read(case)
    options = reference.options_of(case, data) | changes
    result = jgmm.GMM(reference.moment_of(case), reference.start_of(case), **options).fit(data)
    assert_allclose(flat(result.std_errors), case["expected"][key], rtol=1e-7)


@pytest.mark.parametrize("case", entries("cases.json", "long_run_covariance"))
def test_long_run_covariance_matches(case):
    x = reference.read(case)[case["columns"]]
    found = jgmm.long_run_covariance(x, reference.covariance_of(case["covariance"]))
    expected = np.array(case["expected"]["matrix"])
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((found - expected) / scale).max() < case["tolerance"]["matrix"]


CURVES = {
    "nist-misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "nist-rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "nist-thurber": lambda b, x: jnp.polyval(b[3::-1], x) / (1 + x * jnp.polyval(b[:3:-1], x)),
}


@pytest.mark.parametrize("case", entries("nist.json"))
def test_nist_problems_reach_six_digits_from_both_starts(case):
    data = reference.read(case)
    model = jgmm.MinimumDistance(CURVES[case["id"]], np.array(case["starts"][0]), method="one-step")
    for start in case["starts"]:
        result = model.fit_moments(data["y"], start=np.array(start), args=(data["x"].to_numpy(),))
        assert result.converged
        assert_allclose(result.params, case["certified"], rtol=1e-6)


@pytest.mark.parametrize(
    ("program", "name"),
    [
        ("Stata gmm", "griliches-two-step"),
        ("linearmodels IVGMM", "mroz-two-step"),
        ("linearmodels IVGMMCUE", "mroz-cue"),
        ("statsmodels", "euler-two-step-newey-west"),
        ("R gmm, vcov='MDS'", "euler-two-step"),
        ("R gmm", "euler-two-step-qs-andrews"),
        ("R pgmm", "empluk-arellano-bond"),
    ],
)
def test_the_manuals_options_reproduce_each_program(program, name):
    case, page = reference.case_named(name), {}
    exec(code_of(ROOT / "docs" / "migrating.md")[0], page)
    data, spec, options = reference.read(case), case["spec"], page["DEFAULTS"][program]
    if spec["family"] == "linear":
        model = jgmm.LinearIV(spec["y"], spec["x"], spec["z"], **options)
    else:
        first = reference.options_of(case, data).get("initial_weight")
        model = jgmm.GMM(
            reference.moment_of(case), reference.start_of(case), initial_weight=first, **options
        )
    check(case, model.fit(data))
