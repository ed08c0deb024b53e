"""The reference cases, read in place from the folder beside the project."""

import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jgmm

FOLDER = Path(os.environ.get("JGMM_REFERENCE", Path(__file__).parents[2] / "shared" / "reference"))
ABSENT = pytest.mark.skip(reason="the reference folder is absent; set JGMM_REFERENCE")


def entries(file, key=None, keep=lambda entry: True):
    if not (FOLDER / file).exists():
        return [pytest.param(None, marks=ABSENT)]
    found = json.loads((FOLDER / file).read_text())
    return [
        pytest.param(each, id=each["id"]) for each in (found[key] if key else found) if keep(each)
    ]


def case_named(name):
    found = entries("cases.json", "cases", lambda case: case["id"] == name)[0].values[0]
    if found is None:
        pytest.skip(ABSENT.kwargs["reason"])
    return found


def read(case):
    path = FOLDER / case["data"]
    return dict(np.load(path)) if path.suffix == ".npz" else pd.read_csv(path)


def covariance_of(spec):
    options = {name: value for name, value in spec.items() if name != "kind"}
    if spec["kind"] == "cluster":
        return jgmm.Cluster(options.pop("cluster"), **options)
    return {"robust": jgmm.Robust, "hac": jgmm.HAC}[spec["kind"]](**options)


def vector(row, names):
    return jnp.array([row[name] for name in names])


def residual_of(case):
    spec = case["spec"]

    def residual(params, row):
        theta = vector(params, case["param_names"])
        if spec["family"] == "euler":
            return theta[0] * row["cg"] ** -theta[1] * row["R"] - 1
        y, index = row[spec["y"]], vector(row, spec["x"]) @ theta
        if spec["family"] == "linear":
            return y - index
        return y - jnp.exp(index) if spec["family"] == "exp_additive" else y * jnp.exp(-index) - 1

    return residual


def moment_of(case):
    spec = case["spec"]

    def moment(params, row):
        if "z" in spec:
            return residual_of(case)(params, row) * vector(row, spec["z"])
        theta = vector(params, case["param_names"])
        if spec["family"] == "panel":
            return row["Z"].T @ (row["y"] - row["X"] @ theta)
        returns, factors = vector(row, spec["returns"]), vector(row, spec["factors"])
        surprise = factors - theta[-3:]
        if spec["family"] == "sdf":
            return jnp.concatenate([returns * (1 - theta[:3] @ surprise), surprise])
        errors = returns - theta[:-6].reshape(-1, 3) @ (surprise + theta[-6:-3])
        return jnp.concatenate([jnp.outer(errors, jnp.append(1, factors)).ravel(), surprise])

    return moment


def options_of(case, data, natural=False):
    """With `natural`, the model's own first weight is that of 2SLS."""
    given = case["options"]
    se = "efficient" if case["se_formula"] == "implied-probability" else case["se_formula"]
    options = {
        "method": given["method"],
        "covariance": covariance_of(given["covariance"]),
        "se": se,
    }
    if given["initial_weight"] == "matrix":
        options["initial_weight"] = np.loadtxt(FOLDER / given["initial_weight_file"], delimiter=",")
    elif given["initial_weight"] == "2sls" and not natural:
        z = data[given["instruments"]].to_numpy(float)
        options["initial_weight"] = np.linalg.inv(z.T @ z / len(z))
    elif given["initial_weight"] == "identity" and natural:
        options["initial_weight"] = np.eye(case["n_moments"])
    return options


def start_of(case):
    return dict(zip(case["param_names"], case["start"], strict=True))


def flat(values):
    return np.concatenate([np.ravel(each) for each in values.values()])
