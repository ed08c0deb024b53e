"""Hand a model, with the source of its samples, to a preview."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax

from jgmm.core.variances.variance import Variance
from jgmm.errors import NotApplicableError, UsageError, check_count, require_callable
from jgmm.execution.tracing.advice import explained
from jgmm.fitting.intake import with_notes
from jgmm.fitting.posed import Call, Posed
from jgmm.inputs.arguments import required
from jgmm.inputs.keys import raw_key, stream
from jgmm.previews.sampling import Sampler, SimulationSampler, true_values

if TYPE_CHECKING:
    from jgmm.models.model import Model

_ADVICE = "It receives a key, and the truth if it asks for it, and returns one data set."
_FEWEST_SAMPLES = 10  # whose scatter can tell a slope from noise


def sampler_of(
    model: "Model",
    truth: object,
    dgp: Callable[..., object] | None,
    args: tuple[Any, ...] | Callable[[Any], Any],
    key: object,
    samples: int | None,
) -> Sampler:
    if model._settings.se != Variance():  # the estimate's spread does not depend on `se`
        model = model.replace(se="sandwich")
    model = model._frozen()
    simulate = getattr(model, "_new_data", None)
    if dgp is not None:
        require_callable(dgp, "dgp")
    elif simulate is None:
        raise UsageError(
            "This model cannot simulate its own data. Pass dgp, a function of a key that returns "
            "one data set, or the pair (values, cov) for MinimumDistance."
        )

    def generate(key: jax.Array) -> object:
        if dgp is None:
            values = true_values(model._space, truth)
            with explained("The simulate function", "It receives the parameters and the shocks."):
                return simulate(values, jax.random.key_data(key), args)  # type: ignore[misc]
        with explained("The dgp function", _ADVICE):
            return dgp(key, truth) if len(required(dgp)) > 1 else dgp(key)

    if simulate is not None and callable(args):
        raise NotApplicableError(
            "An SMM preview simulates with one set of args. Pass the tuple, such as the covariates "
            "that your data will have, in place of a function."
        )
    if (auxiliary := getattr(model, "_auxiliary", None)) is not None and dgp is not None:
        # Statistics of different samples are comparable only at the same auxiliary estimate.
        first = functools.partial(stream, raw_key(key), "data", 0)
        model = model._changed(auxiliary=lambda _: auxiliary(generate(first())))

    def pose(data: object) -> Posed:
        return with_notes(lambda call: model._receive(data, call), Call(args=args, is_preview=True))

    count = None if samples is None else check_count("samples", samples, least=_FEWEST_SAMPLES)
    parts = pose, generate, truth, raw_key(key), count, model._jit, model._weighting
    return Sampler(*parts) if simulate is None else SimulationSampler(*parts, dgp is not None)
