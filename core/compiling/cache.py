"""Keeping compiled kernels on disk, where processes, machines and versions may share them.

numba looks at a kernel's own file alone, so after an upgrade it would run old machine code for a helper, a constant
or a record that lives in another. It also keeps one index for all processors, which two writers can leave pointing at
each other's code. So a kernel's files are named by a key of all that its machine code depends on, and are written
under a lock. A checksum beside them tells when they are damaged, since numba would fail on them at every start, or run
them. Only numba's public interface is used.
"""

import hashlib
import re
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from llvmlite import binding

_ROOT = Path(__file__).parents[1]
_LONGEST_WAIT = 600  # s
_IMPORT = re.compile(rb"^from flockopt([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Taken before any file lock. numba compiles on one thread at a time, so two could each hold what the other needs.
_COMPILING = threading.RLock()


def cached_jit(function: Callable[..., Any], compiler_file: str, **options: Any) -> Any:
    """`numba.jit`, by default without the GIL, cached while the kernel's sources and the compiler's stay the same."""
    options = {"nogil": True} | options
    try:
        sources = _sources(Path(function.__code__.co_filename)) + _sources(Path(compiler_file))
        key = hashlib.sha256(sources + _target()).hexdigest()[:16]
        function.__qualname__ = f"{function.__name__}_{key}"  # numba names the files after it
        compiled = numba.jit(cache=True, **options)(function)
    except (OSError, RuntimeError):  # the source is no file, or no cache folder is writable
        return numba.jit(**options)(function)
    lock = Path(compiled.stats.cache_path, f"{function.__qualname__}.lock")
    compiled.compile = partial(_in_turn, lock, compiled.compile)
    return compiled


def _in_turn(lock: Path, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
    """If another process is compiling this kernel, wait, and then load what it has made."""
    with _COMPILING, ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # a file system without locks
            held.enter_context(FileLock(lock, timeout=_LONGEST_WAIT))
        record = lock.with_suffix(".sha256")
        recorded = b""
        with suppress(OSError):
            recorded = record.read_bytes()
        with suppress(OSError):
            if recorded != _checksum(lock):
                for file in _files(lock):
                    file.unlink()
        compiled = load_or_compile(signature)
        with suppress(OSError):  # a full disk costs the next process a compilation
            if recorded != (checksum := _checksum(lock)):
                record.write_bytes(checksum)
        return compiled


def _files(lock: Path) -> list[Path]:
    """numba's index and machine code of the kernel that this lock guards."""
    return sorted(lock.parent.glob(f"*.{lock.stem}-*.nb[ic]"))


def _checksum(lock: Path) -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in _files(lock))).hexdigest().encode()


@cache
def _target() -> bytes:
    """The processor, and the version and settings of numba that change the machine code."""
    config: Any = numba.config
    features = config.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot list them on every system
            features = binding.get_host_cpu_features().flatten()
    processor = (binding.get_process_triple(), config.CPU_NAME or binding.get_host_cpu_name(), features)
    return repr((processor, numba.__version__, bool(config.BOUNDSCHECK))).encode()


@cache
def _sources(path: Path) -> bytes:
    """The digests of a source and of all the package's sources that it imports, directly or not."""
    reached = {path}
    waiting = [path]
    while waiting:
        new = set(_read(waiting.pop())[1]) - reached
        reached |= new
        waiting += new
    return b"".join(sorted(_read(source)[0] for source in reached))


@cache
def _read(path: Path) -> tuple[bytes, tuple[Path, ...]]:
    """A source's digest, and the package's sources that it imports."""
    text = path.read_bytes()
    found = []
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
