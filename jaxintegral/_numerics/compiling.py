"""`jax.jit` for the package's outermost functions, with the CPU options that suit them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Our programs are many small loops over short axes. XLA's newer emitters and its library
# reductions take longer both to compile and to run on those. Other backends ignore both options.
_PREFERRED: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the preferred options that this version of XLA knows."""
    if _accepted(_PREFERRED):
        return _PREFERRED
    return {name: value for name, value in _PREFERRED.items() if _accepted({name: value})}


def compiled(*static_argnums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator. It waits for the first call, because an import must not start JAX's backend."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted() -> Any:
            options = compiler_options()
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        return functools.wraps(function)(lambda *arguments: jitted()(*arguments))

    return decorate
