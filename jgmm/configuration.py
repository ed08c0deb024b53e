"""The two global switches. Importing jgmm touches neither."""

import os
from pathlib import Path

import jax

from jgmm.errors import InputError, check_choice

_float32_chosen = False


def set_precision(precision: str) -> None:
    """Choose "float64" (advised) or "float32" for the whole process, before making any array.

    Example: `jgmm.set_precision("float64")`, which is JAX's own `jax_enable_x64` switch.
    """
    global _float32_chosen
    check_choice("precision", precision, ("float64", "float32"))
    jax.config.update("jax_enable_x64", precision == "float64")
    _float32_chosen = precision == "float32"


def require_precision() -> None:
    if not jax.enable_x64.value and not _float32_chosen:
        raise InputError(
            "JAX is in float32, its default, which is too coarse for most estimates. Put "
            'jgmm.set_precision("float64") at the top of your program. To accept float32, as on '
            'a TPU, call jgmm.set_precision("float32").'
        )


def set_cache(folder: str | os.PathLike[str]) -> None:
    """Keep compiled programs in `folder`, so that later runs of a script skip compilation.

    Call it before the first fit. JAX runs what it finds there, so use a folder that only you can
    write to. Example: `jgmm.set_cache("~/.cache/jgmm")`.
    """
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", str(Path(folder).expanduser()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX decides once whether the cache is in use
