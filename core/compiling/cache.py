"""Keeping compiled kernels on disk, for as long as the sources that they came from stay the same.

numba looks at a kernel's own file alone, so after an upgrade it would run old machine code for an
inlined helper, a constant or a record that lives in another. Here the key covers every source that
the kernel's module imports, directly or not.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock

_ROOT = Path(__file__).parents[1]
_LONGEST_WAIT = 120  # s
_IMPORT = re.compile(rb"^from flockopt([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class SourceCache(FunctionCache):
    """numba's cache under file names that hold the key, so that the files of other sources are never opened."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        key = _key(Path(function.__code__.co_filename))
        self._stem = Path(self.cache_path, f"{self._impl.filename_base}.{key}")
        self._cache_file = IndexDataCacheFile(self.cache_path, self._stem.name, key)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, which machine code without reference counts never needs."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def in_turn(self, compile_for: Callable[[Any], Any], signature: Any) -> Any:
        """Compile, unless another process is at it: then wait, and load what it has made."""
        with global_compiler_lock, ExitStack() as held:
            if not Path(f"{self._stem}.nbi").exists():
                from filelock import FileLock

                with suppress(OSError, NotImplementedError):  # without the lock, the work is only done twice
                    held.enter_context(FileLock(f"{self._stem}.lock", timeout=_LONGEST_WAIT))
            return compile_for(signature)


@cache
def _read(path: Path) -> tuple[bytes, tuple[Path, ...]]:
    """A source's digest, and the package's sources that it imports."""
    text, found = path.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        base = _ROOT.joinpath(*module.decode().split(".")[1:])
        if base != _ROOT and (file := _source(base)) and file.stem != "__init__":
            found.append(file)
        else:  # a name from a package is a module of it, or comes from its __init__
            found += [_source(base / name) or base / "__init__.py" for name in _imported(names.decode())]
    return hashlib.sha256(text).digest(), tuple(found)


def _imported(names: str) -> list[str]:
    return re.findall(r"\w+", re.sub(r"#.*| as \w+", "", names))


@cache
def _source(base: Path) -> Path | None:
    return next((file for file in (base.with_suffix(".py"), base / "__init__.py") if file.is_file()), None)


@cache
def _key(path: Path) -> str:
    reached, waiting = {path}, [path]
    while waiting:
        new = set(_read(waiting.pop())[1]) - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(sorted(_read(source)[0] for source in reached))).hexdigest()[:16]
