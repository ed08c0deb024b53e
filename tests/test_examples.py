"""Every example runs, and recovers its truth."""

import runpy

import numpy as np
import pytest

from tests.designs import ROOT, flat

NAMES = sorted(path.stem for path in ROOT.glob("examples/*.py"))


@pytest.mark.quick_cases("demand", "production", "quasi_bayes")
@pytest.mark.parametrize("name", NAMES)
def test_example(name, capsys):
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    if name == "demo":
        assert "coverage" in capsys.readouterr().out
        assert all(each.converged.all() for each in found["studies"].values())
    elif name == "windmeijer":
        spread, error = (
            found["studies"].table(each, rows="model", columns="periods").to_frame().iloc[:, 1]
            for each in ("sd", "mean_se")
        )
        assert error["two-step"] < 0.75 * spread["two-step"]
        np.testing.assert_allclose(error.drop("two-step"), spread.drop("two-step"), rtol=0.12)
    elif name == "common_variance":
        bias = found["studies"].table("bias", rows="model").to_frame().iloc[:, 0]
        assert max(bias["optimal"], bias["shrunk"]) < -0.25
        assert -0.07 < bias["towards equal"] < bias["equal"]
    elif name == "influential_observations":
        np.testing.assert_allclose(*np.transpose(found["changes"]), rtol=0.1)
    elif name in ("demand", "production"):  # jointly, since one of four intervals often misses
        assert found["result"].wald_test(fixed=found["truth"]).p_value > 0.05
    elif name == "dynamic_panel":
        bias, plain, corrected = np.array(list(found["found"].values())).T
        assert bias[2] < -0.1 < bias[1] < bias[0]  # of difference GMM, as persistence rises
        assert abs(bias[3:]).max() < 0.03
        assert (plain < corrected).all()
        np.testing.assert_allclose(corrected[[0, 3]], 0.95, atol=0.03)
    else:
        result = found["result"]
        assert result.converged
        assert np.all(
            np.abs(flat(result.params) - flat(found["truth"])) <= 2 * flat(result.std_errors)
        )
    if name == "quasi_bayes":
        margins = np.diff(found["intervals"]).ravel() / 2
        np.testing.assert_allclose(margins, 1.96 * flat(result.std_errors), rtol=0.25)
