"""The Solow model in continuous time, solved by diffrax and fitted to a panel of economies.

Capital follows dk/dt = s k^alpha - delta k. Each economy has its own saving rate s and first stock
of capital, and its log capital is observed with noise after 5, 15 and 40 years.
This example needs diffrax: pip install diffrax.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jgmm

jgmm.set_precision("float64")

YEARS = np.array([5.0, 15.0, 40.0])
truth = {"alpha": 0.33, "delta": 0.08}


def log_capital(p, first, saving):
    growth = diffrax.ODETerm(lambda t, k, _: saving * k ** p["alpha"] - p["delta"] * k)
    path = diffrax.diffeqsolve(
        growth,
        diffrax.Tsit5(),
        t0=0.0,
        t1=YEARS[-1],
        dt0=None,
        y0=first,
        saveat=diffrax.SaveAt(ts=YEARS),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        adjoint=diffrax.ForwardMode(),  # jgmm takes its Jacobian in forward mode where it can
    )
    return jnp.log(path.ys)


def moments(p, row):
    errors = row["observed"] - log_capital(p, row["first"], row["saving"])
    return jnp.outer(errors, jnp.array([1, jnp.log(row["first"]), row["saving"]])).ravel()


if __name__ == "__main__":
    random = np.random.default_rng(0)
    first, saving = random.lognormal(size=120), random.uniform(0.1, 0.35, size=120)
    paths = jax.vmap(log_capital, (None, 0, 0))(truth, first, saving)
    data = {
        "first": first,
        "saving": saving,
        "observed": paths + 0.1 * random.normal(size=(120, 3)),
    }

    # With reject, the solver steps back from any point at which diffrax gives up.
    model = jgmm.GMM(
        moments, {"alpha": 0.5, "delta": 0.05}, bounds={"alpha": (0, 1)}, reject=(RuntimeError,)
    )
    result = model.fit(data)
    print(f"Truth: {truth}", result.summary(), sep="\n\n")
