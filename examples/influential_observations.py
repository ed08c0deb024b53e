"""Find the quarters that move an estimate most, from one gradient through the whole fit."""

import jax
import jax.numpy as jnp
import numpy as np

import jgmm

jgmm.set_precision("float64")

data = jgmm.datasets.euler()


def residual(p, row):
    return p["beta"] * row["R"] * row["cg"] ** -p["gamma"] - 1


model = jgmm.IV(residual, ["const", "cg_l1", "R_l1"], start={"beta": 1.0, "gamma": 1.0})


@jax.jit
@jax.value_and_grad
def gamma(weights):
    return model.estimate(data, weights=weights).params["gamma"]


ones = jnp.ones(len(data["cg"]))
estimate, slopes = gamma(ones)
print(f"gamma = {estimate:.4f}. Its change when one quarter's weight falls by a tenth:\n")
print("quarter  predicted  refitted")
changes = []
for row in np.argsort(-np.abs(slopes))[:5]:
    changes.append((-0.1 * slopes[row], gamma(ones.at[row].set(0.9))[0] - estimate))
    print(
        f"{data['year'][row]}Q{data['quarter'][row]}  "
        f"{changes[-1][0]:+10.5f}{changes[-1][1]:+10.5f}"
    )
