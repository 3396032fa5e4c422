"""The user's controllers, tasks and policies, serialized once so that every worker flies the same code.

Internal: `live` may use the names in `__all__`.
"""

import functools
import hashlib
import io
import pickle
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from flockopt.bench.comparison.fingerprint import CACHED_FUNCTION, Fingerprint
from flockopt.bench.comparison.own_modules import Source, imported_by, snapshot
from flockopt.errors import InputError
from flockopt.files import run_module

__all__ = ["from_running_script", "serialize_object"]


@dataclass(frozen=True)
class Serialized(ABC):
    content: bytes
    sources: dict[str, Source]
    """The user's modules that it may import."""
    digest: str
    """Changes with the code and the data."""
    path: Path | None
    """The file in which the `flockopt` command would find it, if there is one."""
    attribute: str
    """Its name in that file, or in the user's program."""

    @property
    def argument(self) -> str | None:
        """How a command line names it."""
        return ":".join(filter(None, (str(self.path), self.attribute))) if self.path else None

    @abstractmethod
    def open(self, scratch: Path) -> Any:
        """The value, in a worker. `scratch` is an empty folder that lasts while it is used."""


class ClassInFile(Serialized):
    def open(self, scratch: Path) -> Any:
        assert self.path is not None
        return vars(run_module(self.path, self.content))[self.attribute]


class PolicyFile(Serialized):
    def open(self, scratch: Path) -> str:
        assert self.path is not None
        (copy := scratch / self.path.name).write_bytes(self.content)
        return str(copy)


class Pickled(Serialized):
    def open(self, scratch: Path) -> Any:
        return pickle.loads(self.content)


def file_and_class(value: Any) -> tuple[Path, str] | None:
    """The parts of `"file.py:Class"`."""
    file, _, attribute = value.rpartition(":") if isinstance(value, str) else ("", "", "")
    return (Path(file).resolve(), attribute) if file.endswith(".py") else None


def from_running_script(value: Any) -> Any:
    """`value`, unless it names a class of the running script: that class, since loading it would rerun the script."""
    script = vars(sys.modules["__main__"])
    if (parts := file_and_class(value)) and "__file__" in script and parts[0] == Path(script["__file__"]).resolve():
        return script.get(parts[1], value)
    return value


def serialize_class(path: Path, attribute: str) -> Serialized:
    text = _read(path)
    sources = snapshot(imported_by(text))
    return ClassInFile(text, sources, _digest(text, sources), path, attribute)


def serialize_policy(path: str | Path) -> Serialized:
    path = Path(path).resolve()
    path = path / "policy.npz" if path.is_dir() else path
    content = _read(path)
    return PolicyFile(content, {}, _digest(content, {}), path, "")


def serialize_object(value: Any) -> Serialized:
    """A class, function or instance as it is in memory, with the user's code and data that it refers to."""
    name = getattr(value, "__name__", type(value).__name__)
    found = Fingerprint(value)
    imported_late = snapshot(found.imports)
    sources = snapshot(found.modules) | imported_late
    try:
        content = _pickle(value, found.modules)
    except Exception as error:
        content = _pickle_by_name(value, name, error)
        imported_late = sources
    digest = _digest(found.digest.encode(), imported_late)
    return Pickled(content, sources, digest, _home(value, sources), name)


def _home(value: Any, sources: dict[str, Source]) -> Path | None:
    if isinstance(value, type) and value.__qualname__ == value.__name__ and value.__module__ in sources:
        return Path(sources[value.__module__].path).resolve()
    return None


def _pickle_by_name(value: Any, name: str, cause: Exception) -> bytes:
    """The second choice: workers import the user's modules, and make anew what could not be copied."""
    try:
        content = _pickle(value, ())
    except Exception:
        raise InputError(
            f"{name} cannot be sent to worker processes, because of something that it holds or uses ({cause}). "
            f"Create that inside a method, or put {name} in a file of its own and give it as file.py:{name}"
        ) from None
    warnings.warn(
        f"{name} cannot be copied to worker processes ({cause}), so they import its module: "
        "what this program has changed in that module since importing it does not reach them",
        stacklevel=2,
    )
    return content


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CACHED_FUNCTION) and value.__module__ == "__main__":  # a worker cannot look it up by name
            return _with_cache, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _with_cache(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _pickle(value: Any, by_value: Iterable[str]) -> bytes:
    names = set(by_value) - {"__main__"} - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names if name in sys.modules]
    file = io.BytesIO()
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file).dump(value)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _digest(content: bytes, sources: dict[str, Source]) -> str:
    digest = hashlib.sha256(content)
    for name, source in sorted(sources.items()):
        digest.update(name.encode() + source.text)
    return digest.hexdigest()
