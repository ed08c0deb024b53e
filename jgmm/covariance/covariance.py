"""What every estimate of S can do. Methods begin with an underscore, as users never call them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from jax import Array

from jgmm.covariance.sample import Sample
from jgmm.errors import UsageError, suggestion
from jgmm.execution.driver import xp
from jgmm.numerics.linalg import inverse

# What a model has to offer: a series of terms, residuals and instruments, or whole statistics.
TERMS, INSTRUMENTS, STATISTICS = "terms", "instruments", "statistics"


class LongRun(NamedTuple):
    matrix: Array
    bandwidth: Array  # NaN unless the covariance is a HAC
    drift: Array | None = None  # of any resamples, from the data's own statistics

    @classmethod
    def of(cls, matrix: Array, bandwidth: Any = math.nan) -> "LongRun":
        return cls(matrix, xp.asarray(bandwidth, matrix.dtype))


class RowMoments(Protocol):
    """The ways in which a problem can add up its rows."""

    def long_run(self, theta: Array, covariance: "Covariance") -> LongRun: ...
    def squares(self, theta: Array, center: Any, is_full: bool = True) -> Array: ...
    def homoskedastic(self, theta: Array) -> Array: ...
    def homoskedastic_slopes(self, theta: Array) -> Array: ...


class Statistics(Protocol):
    """The ways in which the data can give the covariance of their statistics."""

    def delta_method(self, covariance: "Covariance") -> LongRun: ...
    def statistics(self) -> Array: ...

    def resampled(self, key: Any, count: int, block_length: int) -> Array: ...


class Covariance:
    """A subclass is a frozen dataclass. Most need only `_of_terms` and `__str__`."""

    _needs: ClassVar[str] = TERMS
    _is_homoskedastic: ClassVar[bool] = False
    _is_simulated: ClassVar[bool] = False
    _is_worst_case: ClassVar[bool] = False
    _group: ClassVar[str] = "cluster"  # the word for the rows that it adds up first
    _label_fields: ClassVar[tuple[str, ...]] = ()  # each holds a column, labels or None

    def _of_terms(self, terms: Array, sample: Sample, bandwidth: Any, unmix: Any) -> LongRun:
        """S from weighted terms, with a row for each moment and a column for each observation."""
        raise NotImplementedError

    @property
    def _is_serial(self) -> bool:
        """Whether the order of the rows matters."""
        return False

    @property
    def _may_be_indefinite(self) -> bool:
        return False

    @property
    def _groupings(self) -> tuple[Any, ...]:
        """The columns or labels that become the sample's `clusters`."""
        return tuple(x for name in self._label_fields if (x := getattr(self, name)) is not None)

    @property
    def _takes_rows_singly(self) -> bool:
        return not (self._is_serial or self._groupings or self._is_homoskedastic)

    def _is_quadratic(self, holds_bandwidth: bool) -> bool:
        """Whether S is a fixed quadratic form in the terms, which gives its slopes cheaply."""
        return True

    def _of_series(
        self, series: Array, sample: Sample, bandwidth: Any = None, unmix: Any = None
    ) -> LongRun:
        """`bandwidth` overrides an automatic one, which `unmix` bases on the user's own moments."""
        multipliers, amplitudes, terms = sample.multipliers, sample.amplitudes, series
        if getattr(self, "center", False):
            total = series.sum(axis=1) if multipliers is None else series @ multipliers
            terms = series - total[:, None] / sample.n
        terms = terms if amplitudes is None else terms * amplitudes
        return self._of_terms(terms, sample, bandwidth, unmix)

    def _of_rows(self, rows: RowMoments, theta: Array, moments: Array) -> LongRun:
        return rows.long_run(theta, self)

    def _slopes_of_rows(self, rows: RowMoments, theta: Array) -> Array | None:
        """The derivative of S in each parameter, if it has a form of its own."""
        return None

    def _of_regression(self, x: Array, residuals: Array, sample: Sample, unmix: Any) -> Array:
        """For regressors that are orthonormal."""
        return self._of_series(x * residuals, sample, unmix=unmix).matrix

    def _of_statistics(self, statistics: Statistics, key: Any) -> LongRun | None:
        """Omega, or None if the data do not give it."""
        return statistics.delta_method(self)

    def _summed_within(self, clusters: tuple[Any, ...]) -> tuple[Any, ...] | None:
        """The codes of any groups whose rows it adds up first. Empty if the groups are unknown."""
        return clusters[:2] or None

    def _independent_terms(self, sample: Sample) -> tuple[Any, str]:
        """How many terms S adds up, and what they are."""
        return sample.independent_terms()

    def _notes(self, n: int, moments: int) -> list[str]:
        """Warnings on its use with so many rows and moments."""
        return []

    def _sample_parts(self, labels: Sequence[Any], codes: tuple[Any, ...]) -> tuple[Any, Any]:
        """The sample's `clusters` and `context`, from the groupings' labels and codes."""
        return codes, None

    def _for_moment_count(self, count: int) -> Self:
        """With whatever default depends on it."""
        return self

    def _without_labels(self) -> Self:
        """The part that a compiled program depends on."""
        given = [x for x in self._label_fields if not isinstance(getattr(self, x), str | None)]
        unnamed = dict.fromkeys(given, "given labels")
        return dataclasses.replace(self, **unnamed) if given else self  # type: ignore[type-var]

    def _for_moments(self, order: Sequence[int] | None) -> Self:
        """For the same moments in this order or, without one, for other moments."""
        return self

    def _facts(self) -> Any:
        """What a checkpoint stores of it."""
        return {"kind": type(self).__name__, **vars(self)}


@dataclasses.dataclass(frozen=True)
class Simulated(Covariance):
    """Omega from samples that the model simulates."""

    _needs = STATISTICS
    _is_simulated = True

    def _of_statistics(self, statistics: Statistics, key: Any) -> None:
        return None

    def _facts(self) -> str:
        return "simulated"

    __str__ = _facts


@dataclasses.dataclass(frozen=True)
class Given(Covariance):
    """A matrix from the user, which `estimate` has not checked."""

    _needs = ""

    @property
    def _may_be_indefinite(self) -> bool:
        return True

    def _facts(self) -> str:
        return "given"

    __str__ = _facts


@dataclasses.dataclass(frozen=True)
class WorstCase(Given):
    """Standard errors from the user, whose correlations are unknown."""

    _is_worst_case = True

    def _facts(self) -> str:
        return "given standard errors, with unknown correlations"

    __str__ = _facts


@dataclasses.dataclass(frozen=True)
class Custom(Covariance):
    """The user's `function(terms, data)`. The sample's context runs it."""

    function: Any
    center: bool = False

    def __str__(self) -> str:
        return "from your function"

    @property
    def _may_be_indefinite(self) -> bool:
        return True

    @property
    def _takes_rows_singly(self) -> bool:
        return False

    def _is_quadratic(self, holds_bandwidth: bool) -> bool:
        return False

    def _without_labels(self) -> Self:
        return dataclasses.replace(self, function=None)

    def _summed_within(self, clusters: tuple[Any, ...]) -> tuple[Any, ...]:
        return ()

    def _of_terms(self, terms: Array, sample: Sample, bandwidth: Any, unmix: Any) -> LongRun:
        if unmix is None:
            return LongRun.of(sample.context(terms))
        mix = inverse(unmix)
        return LongRun.of(mix @ sample.context(unmix @ terms) @ mix.T)


def centring(center: bool) -> str:
    return "centred" if center else "uncentred"


def checked_covariance(option: str, given: Any, *offered: str) -> Covariance:
    """`given` as a covariance, if it needs only what the model has `offered`."""
    found = Simulated() if isinstance(given, str) and given == str(Simulated()) else given
    found = Custom(found) if callable(found) and not isinstance(found, type) else found
    if isinstance(found, Covariance) and found._needs in offered:
        return found
    kinds = [
        each
        for each in Covariance.__subclasses__()
        if each._needs in offered and each is not Custom
    ]
    names = [str(x()) if x._is_simulated else f"jgmm.{x.__name__}(...)" for x in kinds]
    raise UsageError(f"{option}={given!r} does not apply here. {suggestion(given, names)}")
