"""SMM for returns y = exp(h / 2) u, where the log variance h follows an AR(1)."""

import jax
import jax.numpy as jnp

import jgmm

jgmm.set_precision("float64")

PERIODS, BURN_IN = 4000, 200
truth = {"mean": -1.0, "rho": 0.9, "sigma": 0.35}


def step(p, gap, shock):
    gap = p["rho"] * gap + p["sigma"] * shock[0]
    return gap, jnp.exp((p["mean"] + gap) / 2) * shock[1]


def contribution(window):
    size = jnp.sqrt(jnp.abs(window))  # low powers have thin tails, and so a well-measured mean
    spans = [size[1:3], size[3:7], size[7:13], size[13:]]  # of lags
    return {
        "root": size[0],
        "absolute": size[0] ** 2,
        "products": size[0] * jnp.array([each.mean() for each in spans]),
    }


simulate = jgmm.Markov(step, initial=0.0, burn_in=BURN_IN)
model = jgmm.SMM(
    simulate,
    jgmm.Averages(contribution, lags=20),
    start={"mean": 0.0, "rho": 0.7, "sigma": 0.5},
    shocks=(BURN_IN + PERIODS, 2),
    draws=20,
    bounds={"rho": (-0.999, 0.999), "sigma": (0, None)},
)
result = model.fit(simulate(truth, jax.random.normal(jax.random.key(1), (BURN_IN + PERIODS, 2))))
print(f"Truth: {truth}", result.summary(), result.fit_table(), sep="\n\n")
