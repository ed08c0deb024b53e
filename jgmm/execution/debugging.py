"""Keep JAX's debugging settings away from jgmm's own code.

That code also runs in NumPy, so it relies on NumPy's rules of promotion and hands NumPy arrays to
compiled programs. It uses NaN as a value, for a failed fit or a point that the solver steps back
from. The rules of promotion catch mistakes in a model, so they still hold in the user's functions.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

Settings = dict[Any, str | bool]  # by the objects that JAX has for them

_PROMOTION: Settings = {jax.numpy_rank_promotion: "allow", jax.numpy_dtype_promotion: "standard"}
_USUAL: Settings = {
    **_PROMOTION,
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.check_tracer_leaks: False,
    jax.transfer_guard_host_to_device: "allow",
    jax.transfer_guard_device_to_host: "allow",
    jax.transfer_guard_device_to_device: "allow",
}
_HARMLESS = None, "log", "log_explicit"  # levels of a transfer guard
_users = contextvars.ContextVar[Settings | None]("the user's rules of promotion", default=None)


@contextlib.contextmanager
def _under(settings: Settings, put_aside: Settings | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_users.reset, _users.set(put_aside))
        stack.enter_context(jax.disable_jit(False))
        for setting, value in settings.items():
            stack.enter_context(setting(value))
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """A context for jgmm's code. It also serves as a decorator."""
    changed = {
        each: usual for each, usual in _USUAL.items() if each.value not in (usual, *_HARMLESS)
    }
    if not (changed or jax.config.jax_disable_jit):  # type: ignore[attr-defined]
        yield
        return
    with _under(changed, {each: each.value for each in _PROMOTION}):
        yield


@contextlib.contextmanager
def users_settings() -> Iterator[None]:
    """A context for a call of the user's function from within jgmm's code."""
    with contextlib.nullcontext() if (rules := _users.get()) is None else _under(rules, None):
        yield
