"""Shorten the compilation of kernels that are long on formulas and short on rows."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import jax
import jaxlib

from jaxsurv.engine import devices

# XLA's older CPU code generator takes a third less time. Its scatters are slower, so kernels over
# long blocks do without it. Later versions have dropped it, and refuse the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}


class QuickKernel:
    """Do as `jax.jit`, with the first `static` arguments static."""

    def __init__(self, function: Callable[..., Any], static: int = 1) -> None:
        self.plain = jax.jit(function, static_argnums=range(static))
        self._quick = jax.jit(function, static_argnums=range(static), compiler_options=_OPTIONS)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        # Only the outermost `jit` may have options.
        inner = any(isinstance(argument, jax.core.Tracer) for argument in arguments)
        return (self.plain if inner or devices.on_accelerator() else self._quick)(*arguments)
