"""Statistics and their covariance, taken from data with no model at hand."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jgmm.covariance.bootstrap import Bootstrap
from jgmm.covariance.covariance import traits_of, without_labels
from jgmm.covariance.drift import drift_notes
from jgmm.errors import (
    InputError,
    UsageError,
    check_choice,
    import_extra,
    quoted,
    require_callable,
    suggests_options,
    warn,
)
from jgmm.evaluators.binding import Binder, PlainBinder
from jgmm.evaluators.kinds import Kinds
from jgmm.evaluators.matching.frames import is_frame
from jgmm.evaluators.matching.markov import Averages
from jgmm.evaluators.matching.simulators import named_statistics
from jgmm.execution.driver import hosting
from jgmm.execution.precision import require_precision
from jgmm.execution.sharing.executors import Pool
from jgmm.fitting.posed import Call
from jgmm.inputs.arguments import Arguments
from jgmm.inputs.data.rows import MISSING
from jgmm.inputs.data.table import DataTable
from jgmm.inputs.keys import raw_key
from jgmm.inputs.parameters import Layout
from jgmm.inputs.space import ParameterSpace
from jgmm.models.matching.options import for_statistics
from jgmm.models.matching.reading import observe
from jgmm.results.transformed import Transformed


@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """What `moments_of` returns. `names` has one for each statistic, and `n_obs` counts rows."""

    names: tuple[str, ...]
    _values: np.ndarray
    _cov: np.ndarray
    n_obs: int

    @property
    def values(self) -> Any:
        """The statistics, as a pandas Series."""
        return import_extra("pandas", "pandas").Series(self._values, self.names, copy=True)

    @property
    def cov(self) -> Any:
        """Their sampling covariance Omega, as a pandas DataFrame."""
        return import_extra("pandas", "pandas").DataFrame(
            self._cov, self.names, self.names, copy=True
        )

    def __repr__(self) -> str:
        return str(
            Transformed(
                Layout.of(dict(zip(self.names, self._values, strict=True))),
                self._values,
                self._cov,
                (),
                "Statistics",
            )
        )


def values_and_cov(values: Any, cov: Any, errors: Any) -> tuple[Any, Any, bool]:
    """The values and cov of `fit_moments`, and whether they were samples from `moments_of`."""
    if cov is not None and errors is not None:
        raise InputError("Give cov, or std_errors if the correlations are unknown, but not both.")
    samples = values if isinstance(values, list | tuple) else [values]
    if not (samples and all(isinstance(each, Moments) for each in samples)):
        return values, cov, False
    if cov is not None or errors is not None:
        raise InputError(
            "The result of moments_of already includes its covariance. Leave out cov and "
            "std_errors."
        )
    names = [name for each in samples for name in each.names]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Several samples give {quoted(twice)}. Name each statistic once.")
    from scipy.linalg import block_diag

    named = dict(zip(names, np.concatenate([each._values for each in samples]), strict=True))
    return named, block_diag(*(each._cov for each in samples)), True


@suggests_options
def moments_of(
    data: Any,
    statistics: Callable[[Any], Any],
    covariance: Any = Bootstrap(),
    *,
    weights: Any = None,
    missing: str = "raise",
    key: Any = 0,
) -> Moments:
    """`statistics(data)` and their sampling covariance, as `.values` and `.cov`.

    The arguments are those of `SMM` and its `fit`. The statistics may be JAX, NumPy or pandas.
    `fit_moments` takes the result, or a list of them from independent samples.
    Example: `jgmm.moments_of(survey, medians_by_age, jgmm.Bootstrap(cluster="household"))`.
    """
    require_precision()
    require_callable(statistics, "statistics")
    check_choice("missing", missing, MISSING)
    covariance, table = for_statistics("covariance", covariance, statistics), DataTable(data)
    if traits_of(covariance).is_simulated:
        raise InputError(
            "moments_of has no model from which to simulate the covariance. Use jgmm.Bootstrap()."
        )
    binder, kinds, names = _first_that_runs(data, statistics, table)
    covariance, call = (
        covariance._for_moment_count(len(names)),
        Call(weights=weights, missing=missing),
    )
    reading = observe(table, statistics, kinds, binder, [covariance], call, raw := raw_key(key))
    with hosting():
        values = reading.observed.statistics()
        cov, _, drift = reading.observed.omega(without_labels(covariance), raw)
    if not (is_finite := np.isfinite(values + cov.diagonal())).all():
        raise InputError(
            f"{quoted(np.array(names)[~is_finite])} is not finite in the data or in some resample. "
            "If it is the mean of a cell that can be empty, merge small cells. Otherwise look for "
            "missing values."
        )
    for note in (
        *reading.notes,
        *drift_notes(names, drift),
        *covariance._notes(len(next(iter(table.arrays.values()))), len(names)),
    ):
        warn(note)
    return Moments(names, np.array(values), np.array(cov), cast(int, reading.n_obs))


def _first_that_runs(
    data: Any, statistics: Callable[..., Any], table: DataTable
) -> tuple[Binder, Kinds, Any]:
    """A DataFrame stays one if the statistics take it. Anything else is traced if it can be."""
    space, arguments = ParameterSpace.of(0.0, None, None), Arguments.of(())
    plain = PlainBinder(space, arguments, None, Pool(), space.values, ())
    on_the_frame = None
    if is_frame(data) and not isinstance(statistics, Averages):
        try:
            names = named_statistics(statistics(data.copy())).names
        except Exception as error:
            on_the_frame = error
        else:
            (kinds := Kinds()).is_frame = True
            return plain, kinds, names
    try:
        try:
            return _bound(Binder(space, arguments, None, {}), statistics, table)
        except UsageError:
            return _bound(plain, statistics, table)
    except Exception as error:
        raise (on_the_frame or error) from None


def _bound(
    binder: Binder, statistics: Callable[..., Any], table: DataTable
) -> tuple[Binder, Kinds, Any]:
    function, finish = binder.statistics(statistics, table, Kinds())
    return binder, Kinds(), (finish or function.output).names
