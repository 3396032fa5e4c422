"""Which compiler this process uses."""

import importlib
import os
import re
from collections.abc import Callable
from typing import Any, Protocol, cast

import numba

from flockopt.errors import InputError, unknown

# The custom compiler hooks numba's private functions, so it is used only with the releases that it was tested on.
OLDEST_TESTED = (0, 61, 0)
NEWEST_TESTED = (0, 68, 1)
COMPILERS = ("custom", "stock", "python")


class Compiler(Protocol):
    """What each module named in `COMPILERS` provides."""

    def make_kernel(self, function: Callable[..., Any], vectorize: bool) -> Callable[..., Any]: ...

    def register_helper(self, function: Callable[..., Any], inline: bool) -> None: ...

    def register_record(self, kind: type) -> type: ...


def choose(version: str, requested: str, jit_disabled: bool) -> str:
    """The compiler for a version of numba. `requested` is the value of FLOCKOPT_COMPILER, or empty."""
    if requested and requested not in COMPILERS:
        raise InputError(f"FLOCKOPT_COMPILER: {unknown('compiler', requested, COMPILERS)}")
    if jit_disabled:
        return "python"
    if requested:
        return requested
    release = re.fullmatch(r"(\d+)\.(\d+)\.(\d+)", version)
    if release and OLDEST_TESTED <= tuple(map(int, release.groups())) <= NEWEST_TESTED:
        return "custom"
    return "stock"


NAME = choose(
    numba.__version__,
    os.environ.get("FLOCKOPT_COMPILER", "").strip().lower(),
    numba.config.DISABLE_JIT,  # type: ignore[attr-defined]
)
compiler = cast(Compiler, importlib.import_module(f"flockopt.compiling.{NAME}"))
