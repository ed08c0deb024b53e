"""Many fits of one or several models, on simulated data or on the user's own."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import jax
import numpy as np

from jgmm.errors import (
    InputError,
    UsageError,
    check_count,
    require_callable,
    suggests_options,
    warn,
)
from jgmm.estimation import jumps, program
from jgmm.execution import fingerprints
from jgmm.execution.fingerprints import Fingerprint
from jgmm.execution.precision import real, require_precision
from jgmm.execution.staging import own_code
from jgmm.inference.estimate import Estimate
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.keys import raw_key, stream
from jgmm.inputs.structure import flatten
from jgmm.models.fitting import fit_and_explain, jump_report, may_switch
from jgmm.models.identity import MODEL, Identity
from jgmm.models.matching.smm import SMM
from jgmm.models.model import Call, Model, estimate_posed
from jgmm.models.posed import Posed
from jgmm.results.result import Result
from jgmm.studies import identity, sources
from jgmm.studies.collection import Studies
from jgmm.studies.job import HostJob, Job, capped
from jgmm.studies.records import Form, record
from jgmm.studies.runner import RunOptions, run
from jgmm.studies.sources import Source, Truths
from jgmm.studies.study import MONTE_CARLO, Study


@suggests_options
def monte_carlo(
    model: Any,
    dgp: Callable[..., Any] | None = None,
    *,
    replications: int,
    truth: Any = None,
    key: Any = 0,
    chunk_size: int | None = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    grid: Mapping[str, Any] | None = None,
    collect: Callable[[Estimate], Any] | None = None,
    args: tuple[Any, ...] = (),
    weights: Any = None,
) -> Any:
    """Fit `model` to `replications` data sets from `dgp(key)`, and return a `Study`.

    An SMM model needs no `dgp`: it simulates at `truth`. `collect(estimate)` returns numbers or
    tests to keep. A dict of models, or a `grid` of true values for `dgp(key, truth)`, gives
    `Studies`. Example: `jgmm.monte_carlo(smm, truth={"b": 0.3}, replications=1000).summary()`.
    """
    require_precision()
    models = _by_label(model)
    first = next(iter(models.values()))
    if dgp is None and not isinstance(first, SMM):
        raise UsageError("Only an SMM model simulates its own data. Pass dgp, a function of a key.")
    truths = Truths.of(truth, grid, first if dgp is None and isinstance(first, SMM) else None)
    if dgp is None and isinstance(first, SMM):
        source = sources.from_simulator(first._frozen())
    else:
        source = sources.from_process(dgp, truths.layout if truths.grid else None)
    shared, count = (raw_key(key), Arguments.of(args)), check_count("replications", replications)
    first_inputs = shared[0], truths.values[0], shared[1]
    if (kind := _kind_of_job(models.values())) is Job:
        source = sources.Frozen(source, *first_inputs)
    else:
        sources.require_repeatable(source, *first_inputs)
    shaped = _shaped_by_first(models.values(), source, *first_inputs)
    design = _Design.of(shaped, source, weights, collect, renews_shocks=True)
    job = kind(design.replicate, shared, count, len(truths.values), truths.values)
    return _run(
        model, design, job, truths, MONTE_CARLO, RunOptions(chunk_size, checkpoint, progress)
    )


@suggests_options
def fit_many(
    model: Any,
    stacked_data: Any,
    *,
    truth: Any = None,
    key: Any = 0,
    chunk_size: int | None = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    collect: Callable[[Estimate], Any] | None = None,
    args: tuple[Any, ...] = (),
    weights: Any = None,
) -> Any:
    """Fit `model` to each of your data sets, stacked on a first axis or in a list.

    Each SMM fit draws its own shocks from `key`; with `key=None` all use the model's. The other
    options are those of `monte_carlo`. Example: `jgmm.fit_many(model, {"y": y, "x": x}).params`.
    """
    require_precision()
    models = tuple(_by_label(model).values())
    source, items = sources.from_stack(stacked_data, models)
    shared = (raw_key(0 if key is None else key), Arguments.of(args))
    shaped = _shaped_by_first(models, source, shared[0], [each[0] for each in items], shared[1])
    design = _Design.of(shaped, source, weights, collect, renews_shocks=key is not None)
    job = _kind_of_job(models)(
        design.replicate, shared, len(items[0]), items=items, items_per_task=True
    )
    return _run(
        model,
        design,
        job,
        Truths.of(truth, None, None),
        "Fits",
        RunOptions(chunk_size, checkpoint, progress),
    )


def _data_set(source: Source, key: Any, number: int, item: Any, arguments: Arguments) -> Any:
    leaves, structure = flatten(source(key, np.int32(number), item, arguments))
    return structure.build(map(np.array, leaves))


def _shaped_by_first(
    models: Iterable[Model], source: Source, key: Any, item: Any, arguments: Arguments
) -> list[Model]:
    first = functools.cache(lambda: _data_set(source, key, 0, item, arguments))
    return [model._for_data_like(first) for model in models]


def _kind_of_job(models: Iterable[Model]) -> type[Job]:
    return Job if all(model._jit for model in models) else HostJob


def _by_label(model: Any) -> dict[str, Model]:
    models = dict(model) if isinstance(model, Mapping) else {"": model}
    if not models or not all(
        isinstance(label, str) and isinstance(each, Model) for label, each in models.items()
    ):
        raise UsageError(
            "model must be a jgmm model, such as jgmm.GMM(...), or a dict of them by name."
        )
    return models


@dataclasses.dataclass(frozen=True)
class _Design:
    models: tuple[Model, ...]
    source: Source
    weights: Any
    collect: Callable[[Estimate], Any] | None
    renews_shocks: bool

    @classmethod
    def of(
        cls,
        models: Iterable[Model],
        source: Source,
        weights: Any,
        collect: Any,
        renews_shocks: bool,
    ) -> Self:
        if collect is not None:
            require_callable(collect, "collect")
        frozen = tuple(model._frozen() for model in models)
        return cls(frozen, source, copy.deepcopy(weights), collect, renews_shocks)

    def pose(
        self, model: Model, data: Any, shared: Any, number: Any, missing: str | None = None
    ) -> Posed:
        key, arguments = shared
        if self.renews_shocks and isinstance(model, SMM):
            model = model._with_key(jax.random.key_data(stream(key, "shocks", number)))
        return model._pose(
            data, Call(args=arguments.unpack(), weights=self.weights, missing=missing)
        )

    def replicate(self, cap: int | None, shared: Any, number: Any, item: Any) -> Any:
        with own_code():
            data, rows = self.source(shared[0], number, item, shared[1]), []
        for model in self.models:
            with own_code():
                posed = self.pose(model, data, shared, number)
                estimate = estimate_posed(posed._replace(problem=capped(posed.problem, cap)))
            row, form = record(estimate, self.collect)
            rows.append(
                (row, dataclasses.replace(form, notes=posed.notes, may_jump=posed.may_jump))
            )
        return rows


@dataclasses.dataclass(frozen=True)
class _Replay:
    """One estimator at one point, for a second look at any replication."""

    design: _Design
    job: Job
    model: Model
    point: int

    def data(self, number: int) -> Any:
        items = self.job.inputs(np.array([number * self.job.points + self.point]))[1]
        key, arguments = self.job.shared
        item = jax.tree.map(lambda each: each[0], items)
        return _data_set(self.design.source, key, number, item, arguments)

    def posed(self, number: int, missing: str | None = None) -> Posed:
        return self.design.pose(self.model, self.data(number), self.job.shared, number, missing)

    def refit(self, number: int) -> Result:
        return fit_and_explain(lambda: self.posed(number, "raise"))


def _run(
    given: Any, design: _Design, job: Job, truths: Truths, kind: str, options: RunOptions
) -> Any:
    labels, is_single = list(_by_label(given)), not isinstance(given, Mapping) and not truths.grid
    true_values = [
        [
            truths.for_layout(form.description.layout, point, is_single)
            for point in range(job.points)
        ]
        for form in job.forms
    ]
    models = [
        _with_solver(_Replay(design, job, model, 0), form, values[0])
        for model, form, values in zip(design.models, job.forms, true_values, strict=True)
    ]
    has_switched = any(each._settings.solver_reason for each in models if each._jit)
    design = dataclasses.replace(design, models=tuple(models))
    job = dataclasses.replace(job, replicate=design.replicate) if has_switched else job
    records = run(job, functools.partial(_identify, labels, design, job, truths, kind), options)
    studies = {}
    for index, (label, model, form) in enumerate(
        zip(labels, design.models, job.forms, strict=True)
    ):
        for point, place in enumerate(itertools.product(*truths.grid.values())):
            replay = _Replay(design, job, model, point)
            name = (label, *place) if isinstance(given, Mapping) else place
            studies[name] = Study(
                kind, form, records[index][point], true_values[index][point], replay
            )
    found: Any = (
        studies[()]
        if is_single
        else Studies(("model",) * isinstance(given, Mapping) + tuple(truths.grid), studies)
    )
    found._warn()
    return found


def _with_solver(replay: _Replay, form: Form, truth: np.ndarray) -> Model:
    """The first replication decides, near the true values, whether all do without derivatives."""
    model = replay.model
    settings = dataclasses.replace(model._settings, may_switch=False)
    if form.may_jump and not settings.is_derivative_free:
        problem = replay.posed(0).problem
        near = np.where(np.isnan(truth), problem.space.values, truth).astype(real())
        theta = problem.space.with_values(near).start
        findings = jumps.examine(program.prepare(problem), theta, not may_switch(problem))
        if findings.is_rough and may_switch(problem):
            settings = settings.without_derivatives()
        elif findings.jumps.any():
            raise InputError(jump_report(problem, findings))
        elif findings.is_rough:
            warn(jump_report(problem, findings))
    return model._replace(settings=settings)


def _identify(labels: list[str], design: _Design, job: Job, truths: Truths, kind: str) -> Identity:
    replays = [_Replay(design, job, model, 0) for model in design.models]
    problems = [replay.posed(0).problem for replay in replays]
    key, arguments = job.shared
    facts: dict[str, Any] = {
        "the kind of study": kind,
        "the key": np.asarray(key).tolist(),
        "the models' names": labels,
    }
    for label, problem, form in zip(labels, problems, job.forms, strict=True):
        options = {
            "start": np.asarray(problem.space.values).tolist(),
            **identity.estimator_facts(problem, form),
        }
        facts[f"{MODEL} {label}".strip()] = options
    marks = {"args": Fingerprint.of_text(f"{arguments.form}{fingerprints.of_arrays(arguments)}")}
    if job.items_per_task:
        facts["the data"] = identity.data_digest(job.items)
    else:
        facts["the true values"] = truths.values.tolist()
    if isinstance(design.source, sources.Frozen):
        marks[identity.PROCESS] = design.source.staged.fingerprint()
    bare = dataclasses.replace(job, replicate=dataclasses.replace(design, collect=None).replicate)
    marks[MODEL] = bare.fingerprint()
    marks[identity.COLLECT] = job.fingerprint()
    return Identity(facts, marks)
