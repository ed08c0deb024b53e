"""What every estimate of S, the covariance of the moments, can do.

Users hold these objects as options, so the members that a subclass defines begin with an
underscore. Other packages ask about a covariance through the functions at the end.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from jax import Array

from jgmm.covariance.sample import Sample
from jgmm.errors import UsageError, suggestion
from jgmm.execution.driver import xp
from jgmm.numerics.linalg import inverse

# What a model has to offer: a series of terms, residuals and instruments, or whole statistics.
TERMS, INSTRUMENTS, STATISTICS = "terms", "instruments", "statistics"
_CHOICES = {  # that a message suggests
    TERMS: ("jgmm.Robust(...)", "jgmm.HAC(...)", "jgmm.Cluster(...)"),
    INSTRUMENTS: ("jgmm.Homoskedastic(...)",),
    STATISTICS: ("simulated", "jgmm.Bootstrap(...)"),
}
C = TypeVar("C", bound="Covariance")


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
    def squares(self, theta: Array, center: Array | None, is_full: bool = True) -> Array: ...
    def homoskedastic(self, theta: Array) -> Array: ...


class Statistics(Protocol):
    """The ways in which the data can give the covariance of their statistics."""

    def delta_method(self, covariance: "Covariance") -> LongRun: ...
    def statistics(self) -> Array: ...

    def resampled(self, key: Array, count: int, block_length: int) -> Array: ...


class Traits(NamedTuple):
    """What a covariance says of itself. The defaults are safe for any estimate of S from rows."""

    needs: str = TERMS  # what a model must offer
    is_serial: bool = False  # whether the order of the rows matters
    may_be_indefinite: bool = True  # so that jgmm looks for a negative eigenvalue
    is_homoskedastic: bool = False
    is_simulated: bool = False  # whether the model's own samples give it, and not the data
    is_worst_case: bool = False  # whether only its diagonal is known
    group: str = "cluster"  # the word for the rows that it adds up first


class Shortcuts(NamedTuple):
    """What a covariance's formula lets jgmm do to save time. By default it allows none."""

    ignores_zero_rows: bool = False  # so that a study may pad its samples to one length
    is_quadratic: bool = False  # a sum of w_st u_s u_t', so that the rows' slopes give those of S
    chooses_bandwidth: bool = False  # so that it is quadratic only while that is held
    adds_row_squares: bool = False  # whether S is the mean of u u'
    pools_residuals: bool = False  # whether S is the residuals' covariance times Z'Z / n
    takes_mixed_terms: bool = False  # whether A u gives A S A', as no diagonal or shrinkage does


class Covariance:
    """A subclass is a frozen dataclass. Most need only `_of_terms` and `__str__`.

    A subclass that gives a new `_of_terms` inherits none of the shortcuts of the old formula.
    """

    _traits: Traits = Traits()
    _shortcuts: Shortcuts = Shortcuts()
    _label_fields: ClassVar[tuple[str, ...]] = ()  # each holds a column, labels or None

    def __init_subclass__(cls) -> None:
        for name in ("_shortcuts", "_of_rows", "_of_regression"):
            if "_of_terms" in vars(cls) and name not in vars(cls):
                setattr(cls, name, vars(Covariance)[name])

    def _of_terms(
        self, terms: Array, sample: Sample, bandwidth: Array | None, unmix: Array | None
    ) -> LongRun:
        """S from weighted terms, with a row for each moment and a column for each observation.

        `bandwidth` overrides an automatic one. The terms are the user's own unless the class
        `takes_mixed_terms`, and in that case `unmix @ terms` are.
        """
        raise NotImplementedError

    def _of_rows(self, rows: RowMoments, theta: Array, moments: Array) -> LongRun:
        """S of a problem's rows at `theta`, where g is `moments`."""
        return rows.long_run(theta, self)

    def _of_regression(
        self, x: Array, residuals: Array, sample: Sample, unmix: Array | None
    ) -> Array:
        """For regressors that are orthonormal."""
        return long_run_of(self, x * residuals, sample, unmix=unmix).matrix

    def _of_statistics(self, statistics: Statistics, key: Array) -> LongRun | None:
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

    def _for_moments(self, order: Sequence[int] | None) -> Self:
        """For the same moments in this order or, without one, for other moments."""
        return self

    def _facts(self) -> dict[str, Any] | str:
        """What a checkpoint stores of it."""
        return {"kind": type(self).__name__, **vars(self)}


@dataclasses.dataclass(frozen=True)
class Simulated(Covariance):
    """Omega from samples that the model simulates."""

    _traits = Traits(STATISTICS, may_be_indefinite=False, is_simulated=True)

    def _of_statistics(self, statistics: Statistics, key: Array) -> None:
        return None

    def _facts(self) -> str:
        return "simulated"

    __str__ = _facts


@dataclasses.dataclass(frozen=True)
class Given(Covariance):
    """A matrix from the user, which `estimate` has not checked."""

    _traits = Traits(needs="")

    def _facts(self) -> str:
        return "given"

    __str__ = _facts


@dataclasses.dataclass(frozen=True)
class WorstCase(Given):
    """Standard errors from the user, whose correlations are unknown."""

    _traits = Traits(needs="", is_worst_case=True)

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

    def _summed_within(self, clusters: tuple[Any, ...]) -> tuple[Any, ...]:
        return ()

    def _of_terms(
        self, terms: Array, sample: Sample, bandwidth: Array | None, unmix: Array | None
    ) -> LongRun:
        return LongRun.of(sample.context(terms))


def traits_of(covariance: Covariance) -> Traits:
    return covariance._traits


def shortcuts_of(covariance: Covariance) -> Shortcuts:
    return covariance._shortcuts


def groupings_of(covariance: Covariance) -> tuple[Any, ...]:
    """The names of columns, or the labels, by which it groups the rows."""
    return tuple(
        x for name in covariance._label_fields if (x := getattr(covariance, name)) is not None
    )


def without_labels(covariance: C) -> C:
    """The part that a compiled program depends on. Labels and functions travel in the sample."""
    given = [
        x for x in covariance._label_fields if not isinstance(getattr(covariance, x), str | None)
    ]
    changes = (
        {"function": None}
        if isinstance(covariance, Custom)
        else dict.fromkeys(given, "given labels")
    )
    return dataclasses.replace(covariance, **changes) if changes else covariance  # type: ignore[type-var]


def long_run_of(
    covariance: Covariance,
    series: Array,
    sample: Sample,
    bandwidth: Array | None = None,
    unmix: Array | None = None,
) -> LongRun:
    """S of a series with a row for each moment, after it has been centred and weighted.

    Nearly collinear moments are mixed to save digits. `unmix @ series` are then the user's own.
    """
    if getattr(sample.context, "drawn", None) is not None:  # the periods drawn hold the repeats
        sample = dataclasses.replace(sample, frequency=None)
    multipliers, amplitudes, terms = sample.multipliers, sample.amplitudes, series
    if getattr(covariance, "center", False):
        total = series.sum(axis=1) if multipliers is None else series @ multipliers
        terms = series - total[:, None] / sample.n
    terms = terms if amplitudes is None else terms * amplitudes
    if unmix is None or covariance._shortcuts.takes_mixed_terms:
        return covariance._of_terms(terms, sample, bandwidth, unmix)
    own, mix = covariance._of_terms(unmix @ terms, sample, bandwidth, None), inverse(unmix)
    return own._replace(matrix=mix @ own.matrix @ mix.T)


def centring(center: bool) -> str:
    return "centred" if center else "uncentred"


def checked_covariance(option: str, given: object, *offered: str) -> Covariance:
    """`given` as a covariance, if it needs only what the model has `offered`."""
    found = Simulated() if isinstance(given, str) and given == str(Simulated()) else given
    found = Custom(found) if callable(found) and not isinstance(found, type) else found
    if isinstance(found, Covariance) and found._traits.needs in offered:
        return found
    names = [name for each in offered for name in _CHOICES[each]]
    raise UsageError(f"{option}={given!r} does not apply here. {suggestion(given, names)}")
