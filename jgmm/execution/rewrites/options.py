"""XLA's options, and how far the program that is being traced may be rewritten."""

import enum
import functools
from typing import Any

import jax

from jgmm.execution.machine import on_cpu, platform
from jgmm.execution.state import is_tracing
from jgmm.execution.switches import is_on

# A fused kernel can abort the process, so only the tested releases are tuned. XLA's YNN library is
# slow on small arrays and cannot sit inside a single kernel.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
BY_RELEASE: dict[Any, dict[str, Any]] = {
    (0, 10): {**_NO_LIBRARY, "xla_cpu_use_fusion_emitters": False},
    (0, 11): _NO_LIBRARY,
    (0, 12): _NO_LIBRARY,
}
_FOR_GPU: dict[str, Any] = {
    # XLA's Triton kernels fail to compile for some shapes of products, and of centred draws.
    "xla_gpu_enable_triton_gemm": False,
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
    # Timing rival kernels takes up to a third of the compilation, and their rounding differs.
    "xla_gpu_autotune_level": 0,
}


class Effort(enum.Enum):
    """What the compiler is asked to spend."""

    LEAST, USUAL, MOST = range(3)


_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: {"xla_backend_optimization_level": 0},  # compiles in a third of the time
    Effort.USUAL: {},
    Effort.MOST: {
        "xla_cpu_prefer_vector_width": 512,  # a CPU without such vectors keeps its own
        # As fast on JAX 0.12, and compiled a fifth sooner. On 0.10 it runs half as long again.
        # JAX 0.11 follows 0.12, though the two levels have not been compared there.
        **({"xla_backend_optimization_level": 1} if jax.__version_info__ >= (0, 11) else {}),
    },
}


class Tuning(enum.IntEnum):
    """How far a program may be rewritten for speed, which depends on how often it will run."""

    NONE = 0  # JAX allows the options on the outermost jit only, which may be the user's
    FIT = 1
    STUDY = 2  # runs often enough to repay a longer compilation


tuned = jax.make_user_context(Tuning.NONE)  # of the program that is being traced


def can_tune() -> bool:
    is_tested = jax.__version_info__[:2] in BY_RELEASE and on_cpu()
    return is_tested and not is_tracing() and is_on("xla-options")


def protective_options() -> dict[str, Any] | None:
    """XLA's options without which some programs compile slowly or not at all on this device."""
    return _known_for_gpu() if platform() in ("gpu", "cuda") and not is_tracing() else None


@functools.cache
def _known_for_gpu() -> dict[str, Any]:
    """Options come and go between releases, so XLA is asked about each with an empty program."""
    known = {}
    for name, value in _FOR_GPU.items():
        try:
            jax.jit(lambda x: x, compiler_options={name: value})(0)
            known[name] = value
        except jax.errors.JaxRuntimeError as error:
            if not is_unknown_option(error):
                raise
    return known


def is_unknown_option(error: Exception) -> bool:
    return "No such compile option" in str(error)


def compiler_options(effort: Effort) -> dict[str, Any]:
    return {**BY_RELEASE[jax.__version_info__[:2]], **_BY_EFFORT[effort]}
