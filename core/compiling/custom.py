"""Kernels compiled by a pipeline of our own, which rests on numba's private functions.

docs/compiler.md has what it gains over `stock`.
"""

from collections.abc import Callable
from typing import Any

from numba.core.caching import FunctionCache

from flockopt.compiling.by_address import register_record
from flockopt.compiling.cache import cached_jit
from flockopt.compiling.entry_points import with_entry_points
from flockopt.compiling.pipeline import OPTIONS, Pipeline, VectorPipeline, register_helper

__all__ = ["make_kernel", "register_helper", "register_record"]


class _QuickCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, which machine code without reference counts never needs.

        That saves 0.6 s in every process.
        """
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def make_kernel(function: Callable[..., Any], vectorize: bool) -> Callable[..., Any]:
    compiled = cached_jit(function, __file__, **OPTIONS, pipeline_class=VectorPipeline if vectorize else Pipeline)
    if isinstance(compiled._cache, FunctionCache):
        compiled._cache = _QuickCache(function)
    return with_entry_points(compiled)
