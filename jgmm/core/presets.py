"""The methods, weightings and variances that the user's strings name."""

import dataclasses
from typing import Any

from jgmm.core.methods.cue import CUE
from jgmm.core.methods.k_class import LIML, Fuller
from jgmm.core.methods.method import Method
from jgmm.core.methods.stepped import Iterated, OneStep, TwoStep
from jgmm.core.methods.tilted import EmpiricalLikelihood, ExponentialTilting
from jgmm.core.settings import Settings
from jgmm.core.variances.efficient import Efficient, FromWeight
from jgmm.core.variances.misspecified import Misspecified
from jgmm.core.variances.omitted import Omitted
from jgmm.core.variances.variance import Variance
from jgmm.core.variances.windmeijer import Windmeijer
from jgmm.core.weightings.custom import FromFunction
from jgmm.core.weightings.shrinkage import Shrinkage, Shrunk
from jgmm.core.weightings.weighting import Diagonal, Weighting
from jgmm.errors import NotApplicableError, UsageError, check_choice, check_flag
from jgmm.solvers.derivative_free import DerivativeFree
from jgmm.solvers.gauss_newton import UNNAMED
from jgmm.solvers.solver import Solver

_METHODS = TwoStep, OneStep, Iterated, CUE, EmpiricalLikelihood, ExponentialTilting, LIML, Fuller
METHODS: dict[str, Method] = {each.name: each() for each in _METHODS}
VARIANCES = {
    each.name: each()
    for each in (Variance, Efficient, FromWeight, Windmeijer, Misspecified, Omitted)
}
WEIGHTINGS = {each.name: each for each in (Weighting(), Diagonal())}


def method_given(option: Method | str) -> Method:
    if not isinstance(option, Method):
        check_choice("method", option, tuple(METHODS))
    return option if isinstance(option, Method) else METHODS[option]


def variance_given(option: Variance | str) -> Variance:
    if not isinstance(option, Variance):
        check_choice("se", option, tuple(VARIANCES))
    return option if isinstance(option, Variance) else VARIANCES[option]


def weighting_given(option: object) -> Weighting:
    if isinstance(option, Weighting):
        return option
    if isinstance(option, Shrunk):
        return Shrinkage(None if option.share is None else float(option.share))
    if isinstance(option, type) or not (callable(option) or isinstance(option, str)):
        raise UsageError(
            'weighting must be "optimal", "diagonal", jgmm.Shrunk() or a function that turns the '
            "covariance of the moments into a weighting matrix. Pass a matrix as initial_weight."
        )
    if callable(option):
        return FromFunction()
    check_choice("weighting", option, tuple(WEIGHTINGS))
    return WEIGHTINGS[option]


def method_named(name: str) -> Method:
    """For a description, which keeps only the name, as a saved file does."""
    return METHODS.get(name, Method())


def settings_of(
    *, method: Method | str, se: Variance | str, solver: Solver, jit: bool = True, **options: Any
) -> Settings:
    """From a model's options. Where the user has named no solver, jgmm may choose one."""
    check_flag("jit", jit)
    variance, is_free = variance_given(se), solver is UNNAMED
    options |= {"method": method_given(method), "se": variance}
    options["weighting"] = weighting_given(options["weighting"])
    if jit:
        return Settings(
            solver=solver, may_switch=is_free and not variance.differentiates, **options
        )
    if is_free:
        return Settings(solver=DerivativeFree(), solver_reason="jit=False", **options)
    if isinstance(solver, Solver) and solver._needs_derivatives:
        raise NotApplicableError(
            f"{type(solver).__name__} needs exact derivatives, which jit=False rules out. "
            "Leave solver out, or use jgmm.DerivativeFree()."
        )
    return Settings(solver=solver, **options)


def in_one_step(settings: Settings) -> Settings:
    """For a fit at a given weight that a test or a diagnosis makes."""
    return dataclasses.replace(
        settings, method=OneStep(), weighting=Weighting(), se=Variance(), se_covariance=None
    )
