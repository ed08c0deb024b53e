"""What `select_moments` returns."""

from typing import Any

import numpy as np

from jgmm.errors import NeedsValuesError, NotApplicableError, UsageError, quoted
from jgmm.execution.pytrees import is_traced, pytree, static
from jgmm.inference.hypothesis import tail
from jgmm.inference.selection import Tried
from jgmm.inputs.data.columns import library_of
from jgmm.results.tables.numbers import decimals
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Summarized, Table

_MOST_SHOWN, _MOST_NAMED = 10, 6  # sets in the table, and moments in each of its rows
_UNTESTED = (
    "The data speak against every over-identified set. The selected set is just identified, so "
    "nothing has tested it, and any other such set would do as well."
)


@pytree
class MomentSelection(Summarized):
    """The sets of moments that `select_moments` compared. It prints as a table of the best.

    Example: `model.replace(targets=result.select_moments().selected).fit(data)`.
    """

    _tried: Tried
    _names: tuple[str, ...] = static()
    _free: int = static()  # the number of free parameters
    _criterion: str = static()
    _reward: float = static()  # for each degree of freedom
    _tries_all: bool = static()
    _warnings: tuple[str, ...] = static()

    __repr__ = Summarized.__repr__

    @property
    def _df(self) -> Any:
        return self._tried.is_kept.sum(axis=-1) - self._free

    @property
    def _scores(self) -> Any:
        """Infinite for a fit that failed."""
        scores = self._tried.j_statistics - self._reward * self._df
        return library_of(scores).where(library_of(scores).isnan(scores), np.inf, scores)

    @property
    def is_selected(self) -> Any:
        """For each of `moment_names`, whether it is selected. None is if no set could be fitted.

        It works under `jax.jit` and `jax.vmap`, and in a study's `collect`.
        """
        scores = self._scores
        is_best = np.arange(scores.shape[-1]) == scores.argmin(axis=-1)[..., None]
        return (self._tried.is_kept & (is_best & (scores < np.inf))[..., None]).any(axis=-2)

    @property
    def selected(self) -> tuple[str, ...]:
        """The names of the moments in the best set, which suit `targets`."""
        if is_traced(self._tried):
            raise NeedsValuesError(
                "The names of the selected moments are not available under jit or vmap. Use "
                "is_selected."
            )
        if (flags := np.asarray(self.is_selected)).ndim > 1:
            raise UsageError("This is a batch of selections. Use is_selected.")
        if not flags.any():
            raise NotApplicableError("No set of moments could be fitted. See the fit's warnings.")
        return self._among(flags)

    def _among(self, flags: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name, flag in zip(self._names, flags, strict=True) if flag)

    def summary(self) -> Table:
        """The best sets, each by the moments that it leaves out, with J and the criterion."""
        selected, scores, label = self.selected, np.asarray(self._scores), self._criterion.upper()
        order = np.argsort(scores, kind="stable")[: min(_MOST_SHOWN, np.isfinite(scores).sum())]
        sets, j, df = (np.asarray(x)[order] for x in (*self._tried[:2], self._df))
        p = [tail(x, int(own)) if own else np.nan for x, own in zip(j, df, strict=True)]
        left_out = [self._among(~each) for each in sets]
        rows = [
            [
                quoted(left_out[at], _MOST_NAMED, marks=False) or "none",
                decimals(j[at], 3),
                str(df[at]),
                decimals(p[at], 4) * bool(df[at]),
                decimals(scores[place], 3),
            ]
            for at, place in enumerate(order)
        ]
        way = "Moments were dropped one at a time, as there are too many sets to try all."
        notes = [
            f"Selected: {quoted(selected, marks=False)}.",
            f"{label} is J minus {self._reward:.3f} for each degree of freedom. Lower is better.",
            f"All {len(scores):,} sets were tried." if self._tries_all else way,
        ]
        if failures := int(self._tried.failures):
            notes.append(f"{failures:,} set(s) gave a fit that failed or was not identified.")
        warnings = [*self._warnings, *[_UNTESTED] * bool(df[0] == 0)]
        grid = Grid(["Left out", "J", "df", "p", label], rows)
        columns = {"j_statistic": j, "df": df, "p_value": p, self._criterion: scores[order]}
        frame = Frame({"left_out": [", ".join(each) for each in left_out]}, columns)
        return Table(Content("Selection of moments", [grid], warnings, notes=notes), frame)
