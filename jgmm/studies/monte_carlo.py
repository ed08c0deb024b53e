"""Many fits of one or several models, on simulated data or on the user's own."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from jax.typing import ArrayLike

from jgmm.errors import UsageError, check_choice, check_count, require_callable, suggests_options
from jgmm.execution.precision import require_precision
from jgmm.inputs.keys import raw_key
from jgmm.models.studied import StudiedModel
from jgmm.results.estimate import Estimate
from jgmm.storage.archive import PathLike
from jgmm.storage.identity import Identity
from jgmm.studies.assembly import assembled, axes_of, with_unequal_sizes
from jgmm.studies.defining.design import Keywords, cells_of, require_few_points
from jgmm.studies.defining.numpy_process import NumpyProcess
from jgmm.studies.defining.setup import SAMPLED, GridPoint, Setup
from jgmm.studies.defining.sources import Process, Simulating, from_dgp
from jgmm.studies.defining.stacks import stacks_of
from jgmm.studies.defining.truths import Truths
from jgmm.studies.part import Part
from jgmm.studies.reporting.study import FITS, MONTE_CARLO
from jgmm.studies.running import identity
from jgmm.studies.running.job import Job, Plan
from jgmm.studies.running.runner import RunOptions, run


@suggests_options
def monte_carlo(
    model: Any,
    dgp: Callable[..., Any] | None = None,
    *,
    replications: int,
    truth: Any = None,
    key: ArrayLike = 0,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    grid: Mapping[str, Any] | None = None,
    design: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    collect: Callable[[Estimate], Any] | None = None,
    args: tuple[Any, ...] | Callable[[Any], Any] = (),
    weights: Any = None,
    missing: str = "raise",
    workers: object = None,
    part: tuple[int, int] | None = None,
    generator: str = "jax",
) -> Any:
    """Fit `model` to `replications` data sets from `dgp(key)`, and return a `Study`.

    An SMM model needs no `dgp`: it simulates at `truth`. `collect(estimate)` returns numbers or
    tests to keep. A dict of models, a `grid` of true values for `dgp(key, truth)`, or a `design`
    gives `Studies`. A design's values reach `dgp` by keyword, and also `model` and `truth` if those
    are functions. `workers` is a number of processes, an executor or a Dask `Client`.
    `part=(index, count)` runs that share of the replications only, for `merge`. With
    `generator="numpy"`, `dgp` is plain Python and gets a `numpy.random.Generator` for its key.
    Example: `jgmm.monte_carlo(model, dgp, design={"n": [50, 200]}, replications=999)`.
    """
    require_precision()
    options = RunOptions(chunk_size, checkpoint, progress, workers, part)
    check_choice("generator", generator, ("jax", "numpy"))
    count, designs = check_count("replications", replications), cells_of(design)
    setup = functools.partial(
        Setup,
        raw_key(key),
        args,
        weights,
        collect,
        missing,
        options.keeps_old_steps,
        checks_draws=truth is None and grid is None,
    )
    return run(
        functools.partial(_simulated, setup, model, dgp, count, truth, grid, designs, generator),
        options,
    )


def _simulated(
    set_up: Callable[[], Setup],
    model: object,
    dgp: Any,
    count: int,
    truth: object,
    grid: Mapping[str, Any] | None,
    designs: list[dict[str, Any]],
    generator: str,
) -> Plan:
    setup, keywords = set_up(), Keywords()
    points: list[GridPoint] = []
    if dgp is not None:
        require_callable(dgp, "dgp")
    elif generator != "jax":
        raise UsageError(
            'generator="numpy" applies only to a dgp. Pass dgp, or leave generator out.'
        )
    for values in designs:
        at_cell = functools.partial(keywords.value, cell=values)
        models = setup.estimators(at_cell(model, role="model"), at_cell)
        simulator = _simulator(models.values()) if dgp is None else None
        truths = Truths.of(at_cell(truth, role="truth"), grid, simulator)
        require_few_points("design with its grid", total := len(designs) * len(truths.values))
        place = setup.key, truths, len(points), total
        if simulator is not None:
            source = Process(Simulating(simulator, setup.args), *place)
        elif generator == "numpy":
            fitted = [each for each in models.values() if isinstance(each, StudiedModel)]
            source = NumpyProcess(keywords.bound(dgp, values), *place, fitted, setup.indexed)
        else:
            source = Process(from_dgp(keywords.bound(dgp, values), truths), *place)
        source.prepare([each.jit for each in models.values()])
        points += setup.points(
            source, models, truths, values, len(points) + total * np.arange(SAMPLED)
        )
    axes = axes_of(points, list(designs[0]), list(truths.grid))
    cells = list(dict.fromkeys(each.cell for each in points))
    places = np.array([cells.index(each.cell) for each in points])
    job = Job(cells, lambda tasks: places[tasks % len(places)], count, len(places))

    def identify() -> Identity:
        facts: dict[str, Any] = {
            "the true values": [x.truths.values[x.place].tolist() for x in points]
        }
        facts |= {"the design": designs} if designs[0] else {}
        facts |= {"the generator": generator} if generator != "jax" else {}
        process = "".join(cast(Process, each.source).fingerprint() for each in cells)
        return identity.of_study(MONTE_CARLO, job, setup, facts, process)

    unread = [name for name in designs[0] if name not in keywords.taken]
    return Plan(job, identify, functools.partial(assembled, MONTE_CARLO, job, points, axes, unread))


def _simulator(models: Iterable[object]) -> StudiedModel:
    first = next((each for each in models if isinstance(each, StudiedModel)), None)
    if first is None or not first.simulates:
        raise UsageError("Only an SMM model simulates its own data. Pass dgp, a function of a key.")
    return first


@suggests_options
def fit_many(
    model: Any,
    stacked_data: Any,
    *,
    truth: Any = None,
    key: ArrayLike | None = 0,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    collect: Callable[[Estimate], Any] | None = None,
    args: tuple[Any, ...] | Callable[[Any], Any] = (),
    weights: Any = None,
    missing: str = "raise",
    workers: object = None,
    part: tuple[int, int] | None = None,
) -> Any:
    """Fit `model` to each of your data sets, stacked on a first axis or in a list.

    Those in a list may differ in length. One with missing values fails, unless `missing="drop"`.
    Each SMM fit draws its own shocks from `key`; with `key=None` all use the model's. The other
    options are those of `monte_carlo`. Example: `jgmm.fit_many(model, {"y": y, "x": x}).params`.
    """
    require_precision()
    options = RunOptions(chunk_size, checkpoint, progress, workers, part)
    raw = raw_key(0 if key is None else key)
    setup = functools.partial(
        Setup, raw, args, weights, collect, missing, options.keeps_old_steps, key is not None
    )
    return run(functools.partial(_given, setup, model, stacked_data, truth), options)


def _given(set_up: Callable[[], Setup], model: object, stacked_data: object, truth: object) -> Plan:
    setup, truths = set_up(), Truths.of(truth, None, None)
    models = setup.estimators(model)
    fitted = [each for each in models.values() if isinstance(each, StudiedModel)]
    stacks = stacks_of(stacked_data, fitted, truths, setup.indexed)
    (point,) = setup.points(stacks[0], models, truths, {}, stacks[0].tasks[:SAMPLED])
    cells, places = [point.cell], np.zeros(sum(len(each.tasks) for each in stacks), int)
    for stack in stacks[1:]:
        places[stack.tasks] = len(cells)
        cells.append(dataclasses.replace(point.cell, source=stack, first=int(stack.tasks[0])))
    job = Job(cells, places.__getitem__, len(places), is_random=False)

    def identify() -> Identity:
        arrays = [list(each.numeric.values()) for each in stacks], places if places.any() else None
        facts = {"the data": identity.data_digest(arrays)}
        return identity.of_study(FITS, job, setup, facts, None)

    def assemble(rows: np.ndarray, part: Part | None) -> object:
        if len(stacks) > 1 or setup.missing != "raise":
            point.cell.schemas[:] = map(with_unequal_sizes, point.cell.schemas)
        return assembled(FITS, job, [point], axes_of([point], [], []), [], rows, part)

    return Plan(job, identify, assemble)
