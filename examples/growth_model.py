"""SMM for a stochastic growth model, whose decision rule is solved inside the simulator.

Output is exp(z) k^alpha around a trend, z follows an AR(1), and utility has risk aversion gamma.
"""

import jax
import jax.numpy as jnp

import jgmm

jgmm.set_precision("float64")

ALPHA, BETA, DELTA, BURN_IN = 0.36, 0.99, 0.025, 100
RENTAL = 1 / BETA - 1 + DELTA
OUTPUT = RENTAL / ALPHA  # in the steady state, per unit of capital
CONSUMPTION = OUTPUT - DELTA


def decision_rule(p):
    """Log consumption as a k + b z, by iterating backwards on the linearised Euler equation."""

    def earlier(rule, _):
        a, b = rule
        pull = a + BETA * RENTAL * (1 - ALPHA) / p["gamma"]  # of tomorrow's capital on c today
        news = p["rho"] * (b - BETA * RENTAL / p["gamma"])
        return jnp.array([pull / BETA, pull * OUTPUT + news]) / (1 + pull * CONSUMPTION), None

    return jax.lax.scan(earlier, jnp.array([1.0, 0.0]), length=600)[0]


def simulate(p, shocks):
    a, b = decision_rule(p)

    def step(state, shock):
        k, z = state[0], p["rho"] * state[1] + p["sigma"] * shock
        c = a * k + b * z
        return (k / BETA + OUTPUT * z - CONSUMPTION * c, z), (z + ALPHA * k, c)

    levels = jax.lax.scan(step, (0.0, 0.0), shocks)[1]
    gdp, consumption = (400 * (p["trend"] + jnp.diff(each[BURN_IN:])) for each in levels)
    return {"gdp": gdp, "consumption": consumption}


def statistics(data):
    y, c = data["gdp"], data["consumption"]
    yearly = y[3:] + y[2:-1] + y[1:-2] + y[:-3]
    return {
        "mean": y.mean(),
        "sd gdp": y.std(),
        "sd c / sd gdp": c.std() / y.std(),
        "sd yearly / sd": yearly.std() / y.std(),
    }


us = jgmm.datasets.growth()
shape = (BURN_IN + 1 + len(us["gdp"]),)
model = jgmm.SMM(
    simulate,
    statistics,
    start={"trend": 0.005, "sigma": 0.01, "rho": 0.9, "gamma": 2.0},
    fixed={"gamma": 2.0},
    bounds={"rho": (0, 1), "sigma": (0, None)},
    shocks=shape,
    draws=50,
)
truth = {"trend": 0.008, "sigma": 0.007, "rho": 0.95, "gamma": 2.0}
result = model.fit(simulate(truth, jax.random.normal(jax.random.key(1), shape)))
print(f"Simulated data, with the truth {truth}", result.summary(), sep="\n\n")

# US growth is more persistent than this model can make it, and J says so.
fitted = model.fit(us)
print("\nUS data, 1959 to 2009", fitted.summary(), fitted.fit_table(), sep="\n\n")
