"""The record from which a `Result` or an `Estimate` is built.

Every name on those classes is public for good. The rest of jgmm therefore reads a fit through its
record, which `derived.record_of` hands out.
"""

from typing import NamedTuple

import jax

from jgmm.core.outcome import Outcome
from jgmm.execution.tracing.recipes import Recipes
from jgmm.inference.description import Description
from jgmm.problems.base import ModelProblem
from jgmm.results.extras import Extras


class FitRecord(NamedTuple):
    description: Description  # names, sizes and settings
    outcome: Outcome  # the numbers
    problem: ModelProblem | None = None  # the model and its data, which a loaded fit lacks
    extras: Extras = Extras()  # what only this kind of model can say
    recipes: Recipes | None = None  # from which a worker process traces the problem again
    is_doubtful: jax.Array | bool = False  # whether a second look by `fit` might end otherwise
    replication: object = None  # the `Replication` of a study, inside its `collect`
