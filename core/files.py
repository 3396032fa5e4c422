"""Writing files so that nothing is lost, reading array archives without running code, and loading plugins.

Internal: shared by flockopt's packages.
"""

import hashlib
import importlib.util
import io
import os
import sys
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import FlockoptError, InputError, unknown

MAX_ARCHIVE_BYTES = 8 * 2**30


def check_writable(path: str | Path) -> Path:
    """Make the folder of `path` and prove that a file can be written there."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; give a file name")
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: the file is read-only")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except (FileExistsError, NotADirectoryError) as error:
        raise InputError(f"cannot write {path}: a part of that path is a file, not a folder") from error
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    return path


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has finished."""
    path = check_writable(path)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield scratch
        scratch.replace(path.resolve())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_arrays(path: str | Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def check_format(path: str | Path, found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path}: its format version is missing or damaged")
    if found > newest:
        raise InputError(f"{path} has format {found}, but this flockopt reads up to {newest}: upgrade flockopt")


def read_arrays(
    path: str | Path, kind: str, newest: int, required: tuple[str, ...], content: bytes | None = None
) -> dict[str, Array]:
    """Read a versioned `.npz` file, from `content` if that is given. Pickles are refused."""
    try:
        with zipfile.ZipFile(path if content is None else io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_ARCHIVE_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_ARCHIVE_BYTES // 2**30} GiB")
        with np.load(path if content is None else io.BytesIO(content), allow_pickle=False) as stored:
            arrays = {name: np.asarray(stored[name]) for name in stored.files}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError) as error:
        raise InputError(f"{path} is not a flockopt {kind}: {error}") from error
    if "format" in arrays:
        check_format(path, arrays["format"].tolist(), newest)
    if absent := [name for name in ("format", *required) if name not in arrays]:
        raise InputError(f"{path} is not a flockopt {kind}: it lacks {', '.join(absent)}")
    return arrays


def run_module(path: Path, source: bytes | None = None) -> ModuleType:
    """The user's Python file as a module, from `source` if that is given. It runs again only once it has changed."""
    source = path.read_bytes() if source is None else source
    digest = hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]
    if (name := f"flockopt_plugin_{digest}") not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:  # not through the loader: its bytecode cache misses an edit of the same length within a second
            exec(compile(source, spec.origin or path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def load_member(place: str, kind: str, fits: Callable[[Any], bool]) -> Any:
    """What `file.py:name` stands for, among the file's members that `fits` accepts. `kind` is for the errors."""
    file, _, name = place.rpartition(":")
    try:
        members = {key: value for key, value in vars(run_module(Path(file))).items() if fits(value)}
    except FlockoptError:
        raise
    except Exception as error:
        raise InputError(f"cannot load the {kind} {place}: {type(error).__name__}: {error}") from error
    if name not in members:
        raise InputError(f"{file}: {unknown(kind, name, members)}")
    return members[name]
