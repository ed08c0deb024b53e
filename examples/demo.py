"""GMM and SMM on US quarterly data, and a Monte Carlo table for the SMM estimator."""

import jax.numpy as jnp

import jgmm

jgmm.set_precision("float64")


def euler(p, row):
    error = p["beta"] * row["R"] * row["cg"] ** -p["gamma"] - 1
    return error * jnp.array([1, row["cg_l2"], row["R_l2"]])


print("1. The consumption Euler equation, 1959 to 2009\n")
model = jgmm.GMM(euler, start={"beta": 1, "gamma": 1}, covariance=jgmm.HAC(lags=4))
print(model.fit(jgmm.datasets.euler()).summary())


def step(p, gap, shock):
    gap = p["rho"] * gap + p["sigma"] * shock
    return gap, p["mean"] + gap


def describe(means):
    level, products = means[0], means[1:]
    covariances = products - level**2
    return {"mean": level, "sd": jnp.sqrt(covariances[0]), "ac": covariances[1:] / covariances[0]}


print("\n\n2. An AR(1) for GDP growth, by simulated moments\n")
growth = jgmm.datasets.growth()["gdp"]


def autoregression(periods, draws):
    return jgmm.SMM(
        jgmm.Markov(step, initial=0.0, burn_in=50),
        jgmm.Averages(lambda w: jnp.append(w[0], w[0] * w), lags=2, transform=describe),
        start={"mean": 2.0, "rho": 0.1, "sigma": 2.0},
        shocks=(50 + periods,),
        draws=draws,
    )


result = autoregression(len(growth), draws=20).fit(growth)
print(result.summary(), result.fit_table(), sep="\n\n")

print("\n\n3. That estimator on data simulated at the estimate, with few draws and with more\n")
studies = jgmm.monte_carlo(
    autoregression,
    design={"periods": [len(growth)], "draws": [2, 20]},
    truth=result.params,
    replications=2000,
)
print(studies.table(["bias", "rmse", "coverage"], rows="parameter", columns="draws"))
