"""The options that apply to a model without rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jgmm.core.presets import method_given, settings_of, variance_given
from jgmm.core.settings import Settings
from jgmm.core.variances.variance import Variance
from jgmm.core.weightings.weighting import Diagonal
from jgmm.covariance.bootstrap import Bootstrap
from jgmm.covariance.cluster import Cluster
from jgmm.covariance.covariance import (
    STATISTICS,
    TERMS,
    Covariance,
    WorstCase,
    checked_covariance,
    groupings_of,
    traits_of,
)
from jgmm.covariance.hac import HAC
from jgmm.covariance.robust import Robust
from jgmm.errors import InputError, NotApplicableError, UnknownNameError, quoted, suggestion
from jgmm.evaluators.matching.markov import Averages
from jgmm.inputs.names import covered_by

# The `targets` option: names, a function that says whether to match a name, or None for all.
TargetChoice = Sequence[str] | Callable[[str], bool] | None


def matching_settings(model: str, **options: Any) -> Settings:
    method, se = method_given(options["method"]), variance_given(options["se"])
    if method.reads_each_row:
        raise NotApplicableError(
            f"method={method.name!r} needs moment conditions for each observation, which {model} "
            'does not have. Use method="cue".'
        )
    if se.reads_each_row:
        raise NotApplicableError(
            f'se="{se.name}" needs moment conditions for each observation, so it does not apply to '
            f'{model}. Use se="sandwich".'
        )
    return settings_of(small_sample=False, **options)


def for_statistics(option: str, given: object, statistics: object) -> Covariance:
    covariance: Any = checked_covariance(option, given, STATISTICS, TERMS)
    if traits_of(covariance).needs == STATISTICS:
        return covariance
    if isinstance(statistics, Averages):
        # The terms do not average zero, so Omega is always taken about their mean.
        return dataclasses.replace(covariance, center=True)
    if isinstance(covariance, Cluster) and covariance.second is None:
        return Bootstrap(cluster=covariance.column)
    way = {
        Robust: ", or use jgmm.Bootstrap()",
        HAC: ", with filter= to remove any trend, or use jgmm.Bootstrap(block_length=...) if the "
        "data are stationary",
    }
    raise NotApplicableError(
        f"{option}={type(given).__name__}(...) needs the contribution of each observation to the "
        "statistics. Write the statistics as "
        f"jgmm.Averages{way.get(type(given), '') * (not groupings_of(covariance))}."
    )


def with_errors_alone(settings: Settings) -> Settings:
    """The settings for statistics that have standard errors, but unknown correlations."""
    if settings.method.moves_weight or settings.se != Variance():
        raise NotApplicableError(
            "With std_errors the correlations are unknown, so jgmm uses a diagonal weighting "
            "matrix and worst-case standard errors. Leave out method and se."
        )
    if settings.weighting.regularizes:
        raise NotApplicableError(
            "With std_errors the correlations are unknown, so jgmm uses a diagonal weighting "
            "matrix. Leave out weighting, or pass the whole cov."
        )
    weighting = settings.weighting if settings.is_one_step else Diagonal()
    return dataclasses.replace(settings, covariance=WorstCase(), weighting=weighting)


def checked_targets(given: TargetChoice) -> TargetChoice:
    if given is None or callable(given):
        return given
    if not (names := (given,) if isinstance(given, str) else tuple(given)):
        raise InputError("targets is empty. Name the statistics to match, or leave it out.")
    return tuple(map(str, names))


class Targets(NamedTuple):
    kept: tuple[int, ...] | None  # their places among all statistics, unless they are all
    names: tuple[str, ...]
    others: tuple[str, ...]

    @classmethod
    def among(cls, names: tuple[str, ...], given: TargetChoice) -> "Targets":
        if callable(given):
            given = _chosen_by(given, names)
        places = set(range(len(names))) if given is None else set()
        for name in given or ():
            if not (found := covered_by(name, names)):
                raise UnknownNameError(
                    f"targets names {name!r}, which is not a statistic. {suggestion(name, names)}"
                )
            places.update(found)
        kept, others = (
            tuple(sorted(places)),
            tuple(x for i, x in enumerate(names) if i not in places),
        )
        return cls(kept if others else None, tuple(names[i] for i in kept), others)


def _chosen_by(function: Callable[[str], bool], names: tuple[str, ...]) -> list[str]:
    if not (chosen := [name for name in names if function(name)]):
        raise InputError(
            f"The targets function is true for none of {quoted(names)}. It receives one name at a "
            "time, and returns whether to match that statistic."
        )
    return chosen
