"""SMM for a panel probit with a covariate and a random effect, through a smoothed indicator."""

import jax

import jgmm

jgmm.set_precision("float64")

PEOPLE, PERIODS = 2000, 5
truth = {"constant": -0.3, "slope": 0.8, "effect_sd": 0.7}


def shocks(key):
    first, second = jax.random.split(key)
    return {
        "effect": jax.random.normal(first, (PEOPLE, 1)),
        "noise": jax.random.normal(second, (PEOPLE, PERIODS)),
    }


def utility(p, shocks, x):
    return p["constant"] + p["slope"] * x + p["effect_sd"] * shocks["effect"] + shocks["noise"]


def simulate(p, shocks, x):
    return {"choice": jgmm.smooth_indicator(utility(p, shocks, x), bandwidth=0.03), "x": x}


def statistics(data):
    y, x = data["choice"], data["x"]
    return {
        "share": y.mean(),
        "with x": (y * x).mean(),
        "with x squared": (y * x**2).mean(),
        "repeat": (y[:, 1:] * y[:, :-1]).mean(),
        "repeat later": (y[:, 2:] * y[:, :-2]).mean(),
    }


x = jax.random.normal(jax.random.key(1), (PEOPLE, PERIODS))
data = {"choice": utility(truth, shocks(jax.random.key(2)), x) > 0, "x": x}
model = jgmm.SMM(
    simulate,
    statistics,
    start={"constant": 0.0, "slope": 0.3, "effect_sd": 1.0},
    shocks=shocks,
    draws=20,
)
result = model.fit(data, args=(x,))
print(f"Truth: {truth}", result.summary(), result.fit_table(), sep="\n\n")
