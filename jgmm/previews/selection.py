"""The few moments that matter most, found by dropping one at a time."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from jgmm.errors import InputError, NotApplicableError, check_count
from jgmm.previews.population import Population
from jgmm.previews.theory import theory_of, valid_cov, whitener_of
from jgmm.results.tables.numbers import number
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Summarized, Table

_TIE = 1e-8  # in the logarithm of a determinant, within which the later moment goes first


class Selection(tuple[str, ...], Summarized):
    """The names of the chosen moments, with the most needed first. It suits `targets=`."""

    _table: Table

    def __new__(cls, names: Sequence[str], table: Table) -> Self:
        made = super().__new__(cls, names)
        made._table = table
        return made

    def __getnewargs__(self) -> tuple[tuple[str, ...], Table]:  # type: ignore[override]
        return tuple(self), self._table

    def summary(self) -> Table:
        """The standard errors as each moment is added, and those with all moments."""
        return self._table


def _loss(population: Population) -> tuple[int, float]:
    """How many directions are not identified, and the log determinant of the others' covariance."""
    theory = theory_of(population)
    count = int(theory.axes.any(axis=1).sum())
    variances = theory.bread @ population.errors_cov @ theory.bread.T
    if count == len(variances):
        return 0, float(np.linalg.slogdet(variances)[1])
    return len(variances) - count, np.inf


def _optimal_losses(population: Population) -> np.ndarray:
    """The share of det(G'S^-1 G) that goes with each moment, by the update of an inverse."""
    scaler, is_redundant = whitener_of(population.covariance)
    if is_redundant.any():
        return np.where(is_redundant, 0.0, 1.0)
    basis = np.linalg.qr(scaler @ population.slopes.T)[0]
    return np.asarray(((basis.T @ scaler) ** 2).sum(axis=0) / (scaler**2).sum(axis=0))


def _least_needed(population: Population, kept: list[int]) -> int:
    """The place in `kept` of the moment whose loss raises the determinant least."""
    if population.facts.settings.is_efficient:
        losses = _optimal_losses(population.among(kept))
    else:
        found = [_loss(population.among(kept[:i] + kept[i + 1 :])) for i in range(len(kept))]
        lost, losses = np.array(found).T
        losses = np.where(lost == lost.min(), np.nan_to_num(losses, posinf=0), np.inf)
    return int(np.flatnonzero(losses <= losses.min() + _TIE)[-1])


def _last_few(population: Population, kept: list[int]) -> list[int]:
    """Order as many moments as parameters by the information that each has alone."""
    theory = theory_of(population)
    spread = np.sqrt(population.errors_cov.diagonal())
    sizes = np.linalg.norm(theory.axes @ population.slopes, axis=0) / spread
    return sorted(kept, key=lambda place: -sizes[place])


def select(population: Population, count: int) -> Selection:
    names, least = population.facts.description.moment_names, len(population.slopes)
    if population.penalty is not None:
        raise NotApplicableError(
            "Under a penalty, fewer moments can give smaller standard errors but more bias, so "
            "standard errors cannot rank sets of moments. Select with model.replace(penalty=None)."
        )
    if population.weight is not None and not population.facts.settings.is_one_step:
        raise NotApplicableError(
            "Your weighting function may not apply to a subset of the moments. Select with "
            'model.replace(weighting="optimal"), or with jgmm.Shrunk().'
        )
    if _loss(population)[0]:
        raise NotApplicableError(
            "All the moments together do not identify the model, so no selection can. See the "
            "preview's summary, and add moments or hold parameters with fixed."
        )
    if not least <= check_count("count", count) <= len(names):
        raise InputError(
            f"count is {count}. Choose from {least}, which is one moment for each free parameter, "
            f"to {len(names)}, which is all of them."
        )
    kept, dropped = list(range(len(names))), []
    while len(kept) > least:
        dropped.append(kept.pop(_least_needed(population, kept)))
    order = (_last_few(population, kept) + dropped[::-1])[:count]
    chosen = [names[place] for place in order]
    return Selection(chosen, _table(population, order, chosen))


def _table(population: Population, order: list[int], chosen: list[str]) -> Table:
    description = population.facts.description
    sets = [population.among(sorted(order[: i + 1])) for i in range(len(order))] + [population]
    errors = np.array([np.sqrt(abs(valid_cov(theory_of(x)).diagonal())) for x in sets])
    labels = [*chosen, f"all {len(description.moment_names)} moments"]
    rows = [[label, *map(number, row)] for label, row in zip(labels, errors, strict=True)]
    free = description.layout.free_names
    grid = Grid(["", *free], rows, "Standard errors as each moment is added", len(chosen))
    notes = ["inf marks a parameter that the moments so far do not identify."]
    content = Content("Selected moments", [grid], notes=notes * np.isinf(errors).any().item())
    return Table(content, Frame({"moment": labels}, dict(zip(free, errors.T, strict=True))))
