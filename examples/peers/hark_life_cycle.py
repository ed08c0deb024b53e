"""Patience and risk aversion in HARK's life-cycle model, from median wealth by age.

It needs `pip install econ-ark`. The survey is simulated, from other shocks than the fit's.
"""

import jax
import numpy as np
import pandas as pd
from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType, init_lifecycle

import jgmm

jgmm.set_precision("float64")
truth, PEOPLE, YEARS = {"DiscFac": 0.96, "CRRA": 3.0}, 1000, 36
agent = IndShockConsumerType(**init_lifecycle | {"cycles": 1, "AgentCount": PEOPLE, "T_sim": YEARS})
agent.track_vars = ["aNrm", "t_age"]


def solve(p):
    agent.assign_parameters(**p)
    agent.solve()
    return agent


def simulate(p, seed, agent):
    agent.seed = int(seed)
    agent.RNG = np.random.default_rng(int(seed))
    agent.initialize_sim()
    for year, distribution in enumerate(agent.IncShkDstn):  # HARK seeds each by itself
        distribution._rng = np.random.default_rng([int(seed), year])
    agent.simulate()
    age, wealth = (agent.history[name].ravel() for name in ("t_age", "aNrm"))
    person = np.tile(np.arange(PEOPLE), YEARS)
    return pd.DataFrame({"person": person, "band": 25 + 5 * (age // 5), "wealth": wealth})


def medians(panel):
    return {"wealth": panel.groupby("band")["wealth"].median().loc[25:55]}


def seeds(key):
    return jax.random.bits(key, dtype="uint32")


survey = simulate(truth, 1, solve(truth))
model = jgmm.SMM(
    simulate,
    medians,
    {"DiscFac": 0.9, "CRRA": 5.0},
    shocks=seeds,
    draws=2,
    solve_model=solve,
    jit=False,
    bounds={"DiscFac": (0.5, 1.1), "CRRA": (1.1, 20)},
    covariance=jgmm.Bootstrap(300, cluster="person"),
    weighting="diagonal",
)
result = model.fit(survey)
print(result.summary(), result.fit_table(), f"{result.evaluations} evaluations", sep="\n\n")
