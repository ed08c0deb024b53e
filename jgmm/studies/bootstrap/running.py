"""The bootstrap of a fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jgmm.core.outcome import Outcome, failed
from jgmm.errors import NotApplicableError, UsageError, check_choice, check_count, suggests_options
from jgmm.execution.compilation import compiled
from jgmm.execution.debugging import own_settings
from jgmm.execution.driver import each, final, hosting, on_host
from jgmm.execution.machine import require_memory
from jgmm.execution.precision import require_precision
from jgmm.execution.pytrees import is_traced
from jgmm.execution.tracing import fingerprints
from jgmm.execution.tracing.fingerprints import Fingerprint
from jgmm.execution.tracing.recipes import WithRecipes
from jgmm.fitting.posed import Posed
from jgmm.inference.description import Description
from jgmm.inference.estimates import standard_errors
from jgmm.inputs.keys import raw_key, stream
from jgmm.problems import program
from jgmm.problems.base import ModelProblem
from jgmm.problems.resampling import Scheme, choose_scheme, resampled
from jgmm.results.derived import problem_of, record_of
from jgmm.results.diagnosis import CAUSES
from jgmm.results.estimate import Estimate
from jgmm.results.result import Result
from jgmm.status import Status, is_converged
from jgmm.storage.archive import PathLike
from jgmm.storage.identity import MODEL, Identity, model_facts
from jgmm.studies.bootstrap.study import BootstrapStudy, InnerBootstrap
from jgmm.studies.defining.cells import Cell, Entry, Source
from jgmm.studies.defining.collecting import Replication
from jgmm.studies.part import Part
from jgmm.studies.records import Records, RowSchema, head_of, records_in
from jgmm.studies.running import identity
from jgmm.studies.running.job import Job, Plan
from jgmm.studies.running.runner import RunOptions, run


@suggests_options
@own_settings()
def bootstrap(
    result: Result | Estimate,
    *,
    replications: int,
    key: ArrayLike = 0,
    resample: str = "data",
    block_length: int | None = None,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    collect: Callable[[Estimate], Any] | None = None,
    workers: object = None,
    part: tuple[int, int] | None = None,
) -> Any:
    """Refit on resampled rows, clusters or moving blocks, following the fit's covariance.

    Over-identified moments are recentred at the estimate, unless `se="misspecified"`.
    `resample="wild"` keeps the rows, and gives each row's or cluster's residuals a random sign. SMM
    simulates new data at the estimate; `resample="shocks"` keeps the data and measures simulation
    noise alone. An `Estimate` works too, also inside `collect`; there you get the arrays and
    figures, but no tables. `workers` and `part` are those of `monte_carlo`.
    Example: `jgmm.bootstrap(result, replications=999).conf_int(method="percentile-t")`.
    """
    require_precision()
    if not isinstance(result, Result | Estimate):
        raise UsageError("bootstrap takes the result of model.fit or model.estimate, not a model.")
    check_choice("resample", resample, ("data", "shocks", "wild"))
    options, count = (
        RunOptions(chunk_size, checkpoint, progress, workers, part),
        check_count("replications", replications),
    )
    record = record_of(result)
    description, outcome, replication = record.description, record.outcome, record.replication
    problem = problem_of(result, "The bootstrap").replace(devices=(), fault=None)
    problem = problem.unpadded(description.n)
    scheme, raw = choose_scheme(problem, outcome, resample, block_length), raw_key(key)
    problem, notes = problem.for_resampling(scheme, outcome)
    # Without recentring, the resamples' J is not one under the null.
    j_statistic = result.j_statistic * (1 if problem.settings.se.assumes_true_model else np.nan)
    errors, layout = standard_errors(result.cov), description.layout
    original = {"unit": scheme.unit, "errors": errors, "j_statistic": j_statistic}
    is_inner = replication is not None or is_traced((problem, outcome, raw))
    if is_inner and (collect or checkpoint or workers or part):
        raise UsageError(
            "A bootstrap under jit, vmap or grad, or inside collect, cannot use the options "
            "collect, checkpoint, workers or part. Leave them out."
        )
    needed = 8.0 * count * (2 * len(result.names) + 3)
    require_memory(needed, f"The results of {count:,} replications", "Run fewer at a time.")
    if is_traced((problem, outcome, raw)):
        records, is_doubtful = _traced(scheme, problem, outcome, raw, count=count)
        if isinstance(replication, Replication):
            replication._doubt(is_doubtful)
        return InnerBootstrap(layout, records, outcome.values, original)
    outcome, schema = final(outcome), RowSchema(description, notes=tuple(notes))
    if is_inner and not result.converged:
        failures = np.tile(schema.failure(Status(int(result.status))), (count, 1))
        return InnerBootstrap(layout, schema.read(failures), outcome.values, original)
    if not result.converged:
        cause = CAUSES[Status(int(result.status))]
        raise NotApplicableError(
            f"The fit has the status {cause!r}, and only a converged fit can be resampled. See its "
            "warnings."
        )
    options = dataclasses.replace(options, progress=False) if is_inner else options
    original |= {
        "meaning": str(scheme),
        "errors": np.asarray(errors).tolist(),
        "j_statistic": float(j_statistic),
    }
    fit = WithRecipes(problem, record.recipes or {})
    return run(
        functools.partial(_plan, scheme, fit, outcome, schema, raw, count, collect, original),
        options,
    )


def _resample(
    scheme: Scheme, problem: ModelProblem, outcome: Outcome, key: jax.Array, number: ArrayLike
) -> ModelProblem:
    return resampled(
        scheme, problem, outcome, jax.random.key_data(stream(key, "resamples", number))
    )


@compiled
def _traced(
    scheme: Scheme, problem: ModelProblem, outcome: Outcome, key: jax.Array, count: int
) -> tuple[Records, jax.Array]:
    """The records, and whether `fit` might end any resample otherwise."""
    layout = problem.space.layout

    def one(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        found, is_doubtful = program.estimate(_resample(scheme, problem, outcome, key, number))
        return head_of(
            failed(found, outcome.status, ~is_converged(outcome.status)), layout
        ), is_doubtful

    heads, are_doubtful = each(one, jnp.arange(count, dtype=np.int32))
    return records_in(heads), are_doubtful.any() & is_converged(outcome.status)


class _Numbers(Source):
    """The source of a bootstrap. A resample needs nothing but its number."""

    is_traceable = True

    def __init__(self, truth: object) -> None:
        self._truth = truth

    def inputs(self, tasks: np.ndarray, capacity: int) -> tuple[np.ndarray, list[Any]]:
        return np.resize(tasks, capacity).astype(np.int32), []

    def traced(self, number: ArrayLike, item: list[Any]) -> None:
        return None

    def data(self, task: int) -> None:
        return None

    arrays = data

    def truth(self, item: list[Any]) -> object:
        return self._truth


def _plan(
    scheme: Scheme,
    fit: ModelProblem | WithRecipes,
    outcome: Outcome,
    schema: RowSchema,
    key: jax.Array,
    count: int,
    collect: Callable[[Estimate], Any] | None,
    original: dict[str, Any],
) -> Plan:
    problem = fit.value if isinstance(fit, WithRecipes) else fit

    def pose(_: object, number: ArrayLike, is_strict: bool) -> Posed:
        found = _resample(scheme, problem, outcome, key, number)
        posed = _Resampled(found, schema.description, notes=schema.notes)
        if not is_strict:
            return posed
        with hosting():
            return posed._replace(problem=on_host(lambda x: x)(found)).without_lost_columns()

    parts = filter(None, (problem, problem.weigher, problem.computed_args))
    entry = Entry(None, all(each.is_traceable for each in parts), pose)
    cell = Cell(_Numbers(problem.space.layout.unflatten(outcome.values)), [entry], key, collect, 0)
    job = Job([cell], np.zeros_like, count)

    def identify() -> Identity:
        facts = {
            "the kind of study": "Bootstrap",
            "the key": np.asarray(key).tolist(),
            "the resampling": [scheme.unit, int(scheme.length)],
            MODEL: {**model_facts(problem), "collected values": cell.schemas[0].collected_names},
        }
        given = problem.replace(basis=None)  # a basis differs by rounding
        marks = {
            MODEL: Fingerprint.of_text(str(jax.tree.structure(given))),
            "the fit or its data": Fingerprint.of_text(fingerprints.of_arrays(given)),
            identity.COLLECT: identity.marks_of(job)[identity.COLLECT],
        }
        return Identity(facts, marks)

    def assemble(rows: np.ndarray, part: Part | None) -> BootstrapStudy:
        study = BootstrapStudy(
            cell.schemas[0], cell.schemas[0].read(rows), np.asarray(outcome.values), original, part
        )
        study._warn()
        return study

    return Plan(job, identify, assemble)


class _Resampled(Posed):
    """A posed resample, which keeps the complete description of the original fit."""

    @property
    def description(self) -> Description:
        return self.outline
