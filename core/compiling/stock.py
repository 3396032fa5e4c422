"""Kernels compiled by numba as it comes, through its public interface alone."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from flockopt.compiling.cache import cached_jit


def _options() -> dict[str, Any]:
    """numba's options, with reference counting off if this release still has the switch for it."""
    try:
        numba.cfunc("void()", _nrt=False)(lambda: None)  # type: ignore[call-arg]
    except Exception:  # the error for an unknown option is not documented
        return {"error_model": "numpy"}
    return {"error_model": "numpy", "_nrt": False}


_OPTIONS = _options()


def make_kernel(function: Callable[..., Any], vectorize: bool) -> Callable[..., Any]:
    return cached_jit(function, __file__, nopython=True, **_OPTIONS)


def register_helper(function: Callable[..., Any], inline: bool) -> None:
    register_jitable(**_OPTIONS)(function)


def register_record(kind: type) -> type:
    """numba takes a named tuple as it is."""
    return kind
