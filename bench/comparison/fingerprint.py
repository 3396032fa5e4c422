"""A digest of an object with the user's code and data that it refers to, the same in every run of a program.

A pickle will not do: it holds random class ids, addresses and line numbers.
"""

import copyreg
import dis
import functools
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from flockopt.bench.comparison.own_modules import is_own

CACHED_FUNCTION: Any = type(functools.cache(len))
_ATOMS = (type(None), bool, int, float, complex, str, bytes, type(...), type(NotImplemented))
_BOOKKEEPING = {"_abc_impl", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "__module__", "__doc__"}


class Fingerprint:
    def __init__(self, value: Any) -> None:
        self.modules: set[str] = set()
        """The user's modules whose classes and functions the value refers to."""
        self.imports: set[str] = set()
        """What those functions import only when they are called."""
        self.digest = self._digest(value)

    def _digest(self, value: Any) -> str:
        digest = hashlib.sha256()
        seen: dict[int, tuple[int, Any]] = {}  # keeps each object alive, so that its id stays its own
        waiting = [value]
        while waiting:
            value = waiting.pop()
            if type(value) in _ATOMS:
                digest.update(value if isinstance(value, bytes) else repr(value).encode(errors="replace"))
            elif id(value) in seen:
                digest.update(f"again {seen[id(value)][0]}".encode())
            else:
                if not isinstance(value, tuple | frozenset):  # whether equal constants are one object is chance
                    seen[id(value)] = (len(seen), value)
                parts = self._parts(value)
                digest.update(f"{type(value).__name__} of {len(parts)}".encode())
                waiting += parts
            digest.update(b"\0")
        return digest.hexdigest()

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return list(value)
        if type(value) is dict:
            return list(value.items())
        if type(value) in (set, frozenset):
            return sorted(value, key=repr)
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type | FunctionType):
            return self._definition(value)
        if isinstance(value, CodeType):
            self.imports.update(_imports(value))
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        return _state(value)

    def _module(self, module: ModuleType) -> list[Any]:
        if not is_own(module.__name__):
            return [module.__name__]
        self.modules.add(module.__name__)
        return [item for item in vars(module).items() if not item[0].startswith("__")]

    def _definition(self, value: type | FunctionType) -> list[Any]:
        """An installed class or function is its name. Any other is its content."""
        if is_own(value.__module__):
            self.modules.add(value.__module__)
        elif _found_by_name(value):
            return [value.__module__, value.__qualname__]
        if isinstance(value, type):
            body = sorted((key, part) for key, part in vars(value).items() if key not in _BOOKKEEPING)
            return [value.__name__, value.__bases__, *body]
        used = sorted({step.argval for step in _steps(value.__code__) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
        parts: list[Any] = [value.__code__, value.__defaults__, value.__kwdefaults__]
        parts += [(name, value.__globals__[name]) for name in used if name in value.__globals__]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                parts.append(cell.cell_contents)
        return parts


def _found_by_name(value: type | FunctionType) -> bool:
    found: Any = sys.modules[value.__module__]
    for name in value.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is value or value.__module__ == "builtins"


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)


def _imports(code: CodeType) -> Iterator[str]:
    module = ""
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME" and (module := step.argval):
            yield module
        elif step.opname == "IMPORT_FROM" and module:
            yield f"{module}.{step.argval}"


def _state(value: Any) -> list[Any]:
    """What an instance consists of."""
    if type(value) in (staticmethod, classmethod, CACHED_FUNCTION) or is_jitted(value):
        return [value.__wrapped__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        return [str(value.dtype), value.detach().cpu().to(torch.float64).numpy()]
    if isinstance(value, np.ndarray):
        return [str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # a lock, say: nothing that a result depends on
        return []
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
