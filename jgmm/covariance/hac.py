"""S for rows in time order."""

import dataclasses
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from jax import Array

from jgmm.covariance.bandwidth import automatic_bandwidth, default_lags
from jgmm.covariance.covariance import (
    Covariance,
    LongRun,
    Shortcuts,
    Traits,
    centring,
    without_labels,
)
from jgmm.covariance.kernels import KERNELS
from jgmm.covariance.lag_sums import bartlett_sum, kernel_sum
from jgmm.covariance.sample import Sample
from jgmm.errors import (
    InputError,
    NeedsValuesError,
    UsageError,
    check_choice,
    check_count,
    check_flag,
    suggests_options,
    warn,
)
from jgmm.execution.driver import group_sums, xp
from jgmm.execution.precision import integer
from jgmm.execution.pytrees import is_traced, pytree, static
from jgmm.inputs.data.periods import periods_of
from jgmm.numerics.linalg import inverse, whiten

_NO_LAGS = 0.5  # any bandwidth between 0 and 1 leaves the truncated kernel only lag 0


@pytree
class Timeline:
    """Where each row of a panel lies in one series, of periods or of all units' periods."""

    places: Any
    length: int = static()
    periods: int = static()
    unit_reach: int | None = static(None)  # with units, the longest lag within any of them
    drawn: Any = None  # the periods of a resample, in its order

    def sums(self, terms: Array) -> Array:
        found = group_sums(terms, self.places, self.length).T
        return found if self.drawn is None else found[:, self.drawn]


@suggests_options
@dataclasses.dataclass(frozen=True)
class HAC(Covariance):
    """Rows in time order: S = Gamma_0 + sum over j of k(j / bandwidth) (Gamma_j + Gamma_j').

    `kernel` is "bartlett", "parzen", "qs", "tukey-hanning" or "truncated". `bandwidth` is a number,
    "andrews" or "newey-west"; `bandwidth_weights` weighs the moments in those two rules. Newey and
    West's `lags=q` is `bandwidth=q + 1` (the truncated kernel takes lags 1 to q in full). With
    neither, lags = floor(4 (n / 100)^(2/9)). `prewhiten` filters by a VAR(1) first.
    In a panel, `time` is the column of periods: each period's moments are added up, which allows
    for any correlation between units (Driscoll and Kraay 1998). With `unit` too, units are
    independent, and lags count only within each. n is then the number of periods in those rules.

    See Newey and West (1987, 1994), Andrews (1991), and Andrews and Monahan (1992).
    """

    _label_fields = ("unit", "time")

    kernel: str = "bartlett"
    _: dataclasses.KW_ONLY
    lags: int | None = None
    bandwidth: float | str | None = None
    prewhiten: bool = False
    center: bool = False
    bandwidth_weights: Sequence[float] | None = None
    time: Any = None
    unit: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.kernel, Real):
            raise UsageError(
                f"The first argument of HAC is the kernel. Write HAC(lags={self.kernel})."
            )
        check_choice("kernel", self.kernel, tuple(KERNELS))
        check_flag("center", self.center)
        check_flag("prewhiten", self.prewhiten)
        if self.unit is not None and (self.time is None or self.prewhiten or self._is_automatic):
            raise InputError(
                "HAC with unit needs time too, and takes neither an automatic bandwidth nor "
                "prewhitening."
            )
        if self.lags is not None:
            check_count("lags", self.lags, least=0)
            if self.bandwidth is not None:
                raise InputError("Give lags or bandwidth, not both: lags=q is bandwidth=q + 1.")
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("andrews", "newey-west"))
            if self.bandwidth == "newey-west" and KERNELS[self.kernel].pilot_rate is None:
                raise InputError(
                    f'Newey and West give no bandwidth for the {self.kernel} kernel. Use "andrews".'
                )
        elif self.bandwidth is not None and not 0 < self.bandwidth < math.inf:
            raise InputError(f"bandwidth must be positive and finite, not {self.bandwidth!r}.")
        if self.bandwidth_weights is not None:
            weights = tuple(map(float, self.bandwidth_weights))
            if not self._is_automatic or not all(map(math.isfinite, weights)) or not any(weights):
                raise InputError(
                    'bandwidth_weights needs bandwidth="andrews" or "newey-west", and must hold '
                    "one finite number for each moment, not all zero."
                )
            object.__setattr__(self, "bandwidth_weights", weights)

    def __str__(self) -> str:
        rule = f", {str(self.bandwidth).title()} bandwidth" if self._is_automatic else ""
        filtered = ", prewhitened" if self.prewhiten else ""
        named = without_labels(self)
        kind = "HAC" if self.time is None else f"Driscoll-Kraay by {named.time}"
        kind = kind if self.unit is None else f"HAC by {named.time} within {named.unit}"
        return f"{kind}, {self.kernel} kernel{rule}{filtered}, {centring(self.center)}"

    @property
    def _is_automatic(self) -> bool:
        """Whether the bandwidth is chosen from the data."""
        return isinstance(self.bandwidth, str)

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        is_negative = not KERNELS[self.kernel].is_definite
        return Traits(is_serial=self.time is None, may_be_indefinite=is_negative, group="period")

    @property
    def _shortcuts(self) -> Shortcuts:  # type: ignore[override]
        return Shortcuts(
            True, not self.prewhiten, chooses_bandwidth=self._is_automatic, takes_mixed_terms=True
        )

    def _facts(self) -> dict[str, Any] | str:
        facts = {"kind": type(self).__name__, **vars(self)}
        return {k: x for k, x in facts.items() if x is not None or k not in ("time", "unit")}

    def _sample_parts(self, labels: Sequence[Any], codes: tuple[Any, ...]) -> tuple[Any, Any]:
        if not labels:
            return (), None
        places = periods_of(labels[-1])
        periods = int(places.max()) + 1
        is_given = not self._is_automatic and (self.lags or self.bandwidth)
        if is_given and self._fixed_bandwidth(periods) >= periods and self.unit is None:
            warn(self._too_wide(self._fixed_bandwidth(periods), periods, "periods"))
        reach = None
        if self.unit is not None:
            if is_traced(codes):
                raise NeedsValuesError("A unit column cannot be read under jit or vmap.")
            places, reach = _end_to_end(codes[0], places, self._reach(periods, periods - 1))
        length = periods if reach is None else int(places.max()) + 1
        places = places.astype(integer())
        return codes[:1], Timeline(places=places, length=length, periods=periods, unit_reach=reach)

    def _summed_within(self, clusters: tuple[Any, ...]) -> tuple[Any, ...] | None:
        return super()._summed_within(clusters) if self.unit is None else None

    def _reach(self, n: int, most: int) -> int:
        """The longest lag that has any weight."""
        if self._is_automatic or not KERNELS[self.kernel].is_compact:
            return most
        widest = self._fixed_bandwidth(n)
        return min(
            most, math.floor(widest) if self.kernel == "truncated" else math.ceil(widest) - 1
        )

    def _for_moments(self, order: Sequence[int] | None) -> Self:
        if (weights := self.bandwidth_weights) is None:
            return self
        chosen = None if order is None else [weights[place] for place in order]
        return dataclasses.replace(self, bandwidth_weights=chosen)

    def _fixed_bandwidth(self, n: Any) -> Any:
        if self.bandwidth is not None:
            return float(self.bandwidth)
        lags = default_lags(n) if self.lags is None else self.lags
        return lags + (lags == 0) * _NO_LAGS if self.kernel == "truncated" else lags + 1.0

    def _notes(self, n: int, moments: int) -> list[str]:
        is_given = not self._is_automatic and (self.lags or self.bandwidth)
        if not is_given or (bandwidth := self._fixed_bandwidth(n)) < n:
            return []
        return [self._too_wide(bandwidth, n, "rows")]

    def _too_wide(self, bandwidth: float, n: int, what: str) -> str:
        return (
            f"The HAC bandwidth, {bandwidth:g}, reaches the number of {what}, {n}. Standard errors "
            "then shrink toward zero, and tests reject far too often. Use far fewer lags."
        )

    def _of_terms(
        self, terms: Array, sample: Sample, bandwidth: Array | None, unmix: Array | None
    ) -> LongRun:
        """S = sum over s and t of k(|s - t| / bandwidth) u_s u_t' / n.

        See Newey and West (1987) for the Bartlett kernel, and Andrews (1991) for the others.
        """
        kernel, n = KERNELS[self.kernel], sample.n
        if (timeline := sample.context) is not None:
            terms, sample = (
                timeline.sums(terms),
                Sample(rows=timeline.periods, counted=timeline.periods),
            )
        if self.prewhiten:
            terms, recolor = _prewhitened(terms, sample)
        lags = self._reach(sample.counted, max(min(terms.shape[1], sample.rows) - 1, 0))
        if timeline is not None and timeline.unit_reach is not None:
            lags = min(lags, timeline.unit_reach)
        if not self._is_automatic:
            bandwidth = self._fixed_bandwidth(sample.n)
        elif bandwidth is None:
            own = terms if unmix is None else unmix @ terms
            rule, weights = str(self.bandwidth), self.bandwidth_weights
            bandwidth = automatic_bandwidth(rule, kernel, weights, own, sample, self.prewhiten)
        is_whole = not self._is_automatic and not is_traced(bandwidth) and bandwidth == lags + 1
        if self.kernel == "bartlett" and is_whole:
            matrix = bartlett_sum(terms, lags + 1) / n
        else:
            distances = xp.asarray(np.arange(lags + 1, dtype=terms.dtype))
            matrix = kernel_sum(terms, kernel.weight(distances / bandwidth)) / n
        if self.prewhiten:
            matrix = recolor @ matrix @ recolor.T
            matrix = (matrix + matrix.T) / 2
        return LongRun.of(matrix, bandwidth)


def _end_to_end(units: np.ndarray, periods: np.ndarray, reach: int) -> tuple[np.ndarray, int]:
    """Each row's place in one series of all units, and the longest lag that counts within a unit.

    Units lie one step further apart than that lag. Any longer gap is cut to the same length, so
    that the series grows with the rows, and not with the calendar.
    """
    order = np.lexsort((periods, units))
    is_new, ordered = np.diff(units[order], prepend=-1) != 0, periods[order]
    reach = min(reach, int((ordered - ordered[is_new][is_new.cumsum() - 1]).max()))
    steps = np.where(is_new, reach + 1, np.minimum(np.diff(ordered, prepend=0), reach + 1))
    places = np.empty_like(periods)
    places[order] = steps.cumsum() - steps[0]
    return places, reach


def _prewhitened(terms: Array, sample: Sample) -> tuple[Array, Array]:
    """The residuals e_t = u_t - A u_(t-1) of a VAR(1), and the matrix (I - A)^-1 that undoes it.

    S_u = (I - A)^-1 S_e (I - A')^-1 (Andrews and Monahan 1992). The roots of A are not capped.
    """
    past, present = sample.within(terms[:, :-1], lost=1), terms[:, 1:]
    gram = past @ past.T
    whitener = whiten(gram).matrix
    white = whitener @ past
    transition = (present @ white.T) @ whitener
    scale = xp.sqrt(xp.diagonal(gram))  # so that pivoting does not depend on units
    undone = inverse(xp.eye(len(terms)) - transition * scale / scale[:, None])
    return present - transition @ past, undone * scale[:, None] / scale
