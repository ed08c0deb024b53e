"""A preview in words: what is not identified or barely, and how many draws are needed."""

import numpy as np
from jax import Array

from jgmm.covariance.covariance import traits_of
from jgmm.errors import first_few, quoted
from jgmm.execution.driver import xp
from jgmm.inference.estimates import standard_errors
from jgmm.numerics.linalg import nonzero
from jgmm.previews.population import Population
from jgmm.previews.theory import Theory, valid_cov
from jgmm.problems.doubts.draw_noise import MOST_BIAS, MOST_SHARE
from jgmm.results.tables import summaries
from jgmm.results.tables.numbers import decimals, number
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Table

# All are judgements.
_MOST_INFLATION = 10.0  # of a standard error by the other parameters: a correlation of 0.995
_MOST_ADDED = 0.1  # to a variance by the draws, which is 5% of a standard error
_MARGIN = 2.0  # by which the advised draws keep within the limits at which a fit warns
_CLEAR = 5.0  # standard errors of a mean over the samples, which chance does not explain
_LEAST_GAP, _LEAST_FACTOR = 0.25, 1.15  # of a bias in standard errors, and of a wrong variance


def _to_free(population: Population, rows: Array) -> Array:
    turns = population.place.turns
    return rows if turns is None else turns.T @ rows


def _information(population: Population, theory: Theory) -> Array:
    """The diagonal of G'WG, with the part of any penalty."""
    own = ((population.slopes @ theory.whitener.T) ** 2).sum(axis=1)
    return own if population.penalty is None else own + (population.penalty[1] ** 2).sum(axis=1)


def _errors_if_others_known(population: Population, theory: Theory) -> Array:
    """Each free parameter's standard error, were it the only one. NaN under constraints."""
    if population.place.turns is not None:
        return xp.full(len(theory.cov), np.nan)
    weighted = population.slopes @ theory.whitener.T @ theory.whitener
    spread = np.sqrt(abs((weighted @ population.errors_cov * weighted).sum(1)) / population.n)
    information = _information(population, theory)
    noise = ((population.slope_noise @ theory.whitener.T) ** 2).sum(axis=(0, 2))
    return xp.where(information > _CLEAR * noise, spread / nonzero(information), np.inf)


def _collinearity(population: Population, theory: Theory) -> Array:
    """The multiple correlation of each column of G with the others, as in Iskrev (2010)."""
    if population.place.turns is not None:
        return xp.full(len(theory.cov), np.nan)
    inflation = nonzero(_information(population, theory) * (theory.axes**2).sum(axis=0))
    return xp.where(theory.is_unidentified, np.nan, np.sqrt(np.clip(1 - 1 / inflation, 0, 1)))


def _slope_noise(population: Population, theory: Theory) -> Array:
    """For each group, the noise of one sample's slopes that no step explains, along the axes."""
    basis = theory.axes @ population.slopes @ theory.whitener.T
    noise = population.samples**0.5 * theory.axes @ population.slope_noise @ theory.whitener.T
    return noise - noise @ basis.T @ basis


def _noise_shares(population: Population, theory: Theory, noise: Array) -> Array:
    """For each free parameter, that noise as a share of what G says of the parameter."""
    axes = _to_free(population, theory.axes.T)
    return ((axes @ noise) ** 2).sum(axis=(0, 2)) / nonzero((axes**2).sum(axis=1))


def _draws_needed(population: Population, theory: Theory) -> tuple[float, float, int]:
    """The most that the draws add to a variance, and the draws that a fit needs and should have."""
    draws, is_known = population.facts.draws or 1, ~theory.is_unidentified
    bread, variances = _to_free(population, theory.bread), nonzero(theory.cov.diagonal())
    own = (bread @ xp.asarray(population.draws_cov) * bread).sum(axis=1)
    added = (own / nonzero(variances - own))[is_known].max()
    noise, moments = _slope_noise(population, theory), population.group_moments
    # The noise in G is correlated with that in g, which biases the estimate.
    moments = (moments - moments.mean(axis=0)) @ theory.whitener.T
    moments *= (population.samples / len(moments) / (len(moments) - 1)) ** 0.5
    biases = _to_free(population, theory.axes.T) @ np.einsum("gkm,gm->k", noise, moments)
    bias = abs(biases / np.sqrt(nonzero(abs(variances - own))))[is_known].max()
    share = _noise_shares(population, theory, noise)[is_known].max()
    least = max(share / MOST_SHARE, bias / MOST_BIAS)
    advised = max(_MARGIN * least, draws * added / _MOST_ADDED, 1)
    return float(added), float(least), int(np.ceil(advised - 1e-6))  # so that rounding adds none


def _identification(population: Population, theory: Theory) -> list[str]:
    description, found = population.facts.description, []
    names, count = np.array(description.layout.free_names), len(description.moment_names)
    if theory.is_unidentified.any():
        cause = "They can change without moving the moments by more than rounding."
        if count < description.free_count and population.penalty is None:
            cause = f"There are {count} moment(s) for {description.free_count} free parameters."
        elif abs(population.slope_noise).max() > 1e-8 * abs(population.slopes).max():
            cause = (
                "Their effect on the moments is no larger than the noise in "
                f"{population.samples:,} samples, although more samples might show a faint one."
            )
        found.append(
            f"These parameters are not identified: {quoted(names[theory.is_unidentified])}. "
            f"{cause} Add moments, or hold parameters with fixed."
        )
    is_collinear = _collinearity(population, theory) ** 2 > 1 - _MOST_INFLATION**-2
    if is_collinear.any():
        found.append(
            f"These parameters are barely identified: {quoted(names[is_collinear])}. The others "
            f"can mimic their effect on the moments, which makes their standard errors over "
            f"{_MOST_INFLATION:.0f} times as large. Add moments that tell them apart."
        )
    shares = _noise_shares(population, theory, _slope_noise(population, theory))
    is_weak = (shares > MOST_SHARE) & ~theory.is_unidentified
    if is_weak.any() and not population.facts.draws:
        found.append(
            f"These parameters are weakly identified: {quoted(names[is_weak])}. In one sample, "
            f"noise makes up as much as {shares[is_weak].max():.0%} of the information that the "
            "Jacobian gives on them, so large-sample theory may fail. Check with monte_carlo."
        )
    if theory.is_redundant.any():
        redundant = quoted(np.array(description.moment_names)[theory.is_redundant])
        effect = (
            " The preview leaves them out, and a fit with the optimal weighting matrix would "
            "refuse them."
        )
        found.append(
            f"These moments are redundant, since they are constant or follow from earlier ones: "
            f"{redundant}.{effect * population.facts.settings.is_efficient}"
        )
    return found


def _departures(population: Population, theory: Theory) -> list[str]:
    """Signs that the samples do not behave as the model assumes."""
    description, found, samples = population.facts.description, [], population.samples
    variances = population.errors_cov.diagonal()
    gaps = abs(population.moments) / np.sqrt(nonzero(variances) / population.n)
    if population.draws_cov is not None:  # whose mean has the noise of single draws
        variances = variances + (population.facts.draws or 1) * population.draws_cov.diagonal()
    elif population.scatter is not None:
        variances = xp.maximum(variances, population.scatter.diagonal())
    doubts = np.sqrt(variances / nonzero(population.errors_cov.diagonal()) / samples)
    if (is_off := gaps > xp.maximum(_CLEAR * doubts, _LEAST_GAP)).any():
        found.append(
            f"At the true values, the moments {quoted(np.array(description.moment_names)[is_off])} "
            f"miss zero by up to {gaps[is_off].max():.2g} standard errors on average. The "
            "estimates may be biased, which these standard errors leave out. Check that truth "
            "holds the parameters that dgp uses."
        )
    # A fit reports errors from its own S, which may be the wrong kind for this dgp.
    actual, assumed = population.scatter, population.errors_cov
    if population.facts.draws and traits_of(population.facts.settings.covariances[-1]).is_simulated:
        actual, assumed = population.errors_cov, population.covariance
    if actual is None or not actual.any():
        return found
    bread = _to_free(population, theory.bread)
    real, reported = ((bread @ x * bread).sum(axis=1) for x in (actual, assumed))
    ratios = xp.where((reported > 0) & ~theory.is_unidentified, real / nonzero(reported), 1)
    limit = max(_CLEAR * (2 / samples) ** 0.5, 2 * np.log(_LEAST_FACTOR))
    pairs = zip(description.layout.free_names, ratios, strict=True)
    if wrong := [f"{x!r} {y**0.5:.2g} times" for x, y in pairs if y > 0 and abs(np.log(y)) > limit]:
        found.append(
            "Over the samples of this dgp, the spread of the estimates differs from the standard "
            f"errors that a fit would report ({first_few(wrong)} as large). Choose a covariance "
            "that suits the dgp, and check with monte_carlo."
        )
    return found


def warnings_on(population: Population, theory: Theory) -> tuple[str, ...]:
    facts, place = population.facts, population.place
    found = [*facts.notes, *_identification(population, theory), *_departures(population, theory)]
    layout = facts.description.layout
    free = place.values[np.array(layout.free)]
    if (on_bound := (free <= place.lower) | (free >= place.upper)).any():
        found.append(
            f"The true value of {quoted(np.array(layout.free_names)[on_bound])} is on a bound, "
            "where an estimate is not normally distributed. These standard errors ignore the bound."
        )
    if facts.draws and not theory.is_unidentified.all():
        _, least, advised = _draws_needed(population, theory)
        copies = 1 + facts.is_antithetic
        if facts.draws < least:
            found.append(
                f"There are too few draws ({copies * facts.draws:,}). Their noise in the Jacobian "
                f"would bias a fit or its standard errors. Use about {copies * advised:,} draws, "
                "or fewer statistics."
            )
    return tuple(found)


def summary(population: Population, theory: Theory) -> Table:
    facts, description = population.facts, population.facts.description
    layout = description.layout
    columns = {
        "truth": population.place.values[np.array(layout.free)],
        "std_error": standard_errors(valid_cov(theory)),
        "alone": _errors_if_others_known(population, theory),
        "collinearity": _collinearity(population, theory),
    }
    rows = [
        [name, *map(number, row[:-1]), decimals(row[-1], 3)]
        for name, *row in zip(layout.free_names, *columns.values(), strict=True)
    ]
    grid = Grid(["", "truth", "std. error", "if others known", "collinearity"], rows)
    shown = [x for x in summaries.settings_facts(description) if x[0] != "Solver"]
    method = ", with the Jacobian by differences" * facts.by_differences
    shown.append(("Samples", f"{population.samples:,}{method}"))
    notes = []
    if population.penalty is not None:
        ratios = abs(theory.bias) / nonzero(columns["std_error"])
        notes.append(
            f"The penalty biases the estimates by up to {ratios.max():.2g} standard errors at this "
            "truth, which those errors leave out."
        )
    if facts.draws and not theory.is_unidentified.all():
        added, _, advised = _draws_needed(population, theory)
        notes.append(
            f"Simulation noise raises a standard error by up to {(1 + added) ** 0.5 - 1:.1%}. To "
            "keep that under 5%, and to keep the noise in the Jacobian harmless, use at least "
            f"{(1 + facts.is_antithetic) * advised:,} draws."
        )
    title, warnings = f"Preview of {description.title}", warnings_on(population, theory)
    return Table(
        Content(title, [grid], warnings, shown, notes),
        Frame({"parameter": layout.free_names}, columns),
    )
