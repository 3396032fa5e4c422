"""The user's own Python modules, as opposed to installed ones: finding them, and importing them from a snapshot."""

import ast
import importlib.abc
import importlib.util
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()


class Source(NamedTuple):
    """A module as its file was at one moment."""

    path: str
    text: bytes
    folders: list[str] | None
    """Where a package's modules are. None for a plain module."""


def is_own(name: str | None) -> bool:
    """Whether the imported module of this name is a script, a notebook or a file that no installer put in place."""
    module = sys.modules.get(name or "")
    if name == "__main__" or module is None:
        return True
    return _is_own_file(module.__name__, vars(module).get("__file__"))


def _is_own_file(name: str, file: str | None) -> bool:
    if not file or not file.endswith(".py") or name.partition(".")[0] == "flockopt":
        return False
    path = Path(file).resolve()
    return not ({"site-packages", "dist-packages"} & set(path.parts) or path.is_relative_to(_STANDARD_LIBRARY))


def snapshot(names: Iterable[str]) -> dict[str, Source]:
    """The user's modules among `names`, with the user's modules that they import. Nothing is run."""
    sources: dict[str, Source] = {}
    waiting = set(names)
    tried = {"__main__"}
    while waiting := waiting - tried:
        name = min(waiting)
        tried.add(name)
        parent = name.rpartition(".")[0]
        if parent and parent not in tried:
            tried.remove(name)
            waiting.add(parent)  # sorts before its modules
        elif source := _source(name, sources.get(parent)):
            sources[name] = source
            waiting.update(imported_by(source.text, parent if source.folders is None else name))
    return sources


def _source(name: str, package: Source | None) -> Source | None:
    spec = None
    with suppress(ImportError, ValueError):
        if "." not in name:
            spec = importlib.util.find_spec(name)
        elif package and package.folders:
            spec = PathFinder.find_spec(name.rpartition(".")[2], package.folders)
    if spec is None:
        return None
    folders = None if spec.submodule_search_locations is None else list(spec.submodule_search_locations)
    if spec.origin is None and folders:  # a package without an __init__.py
        path = str(Path(folders[0], "__init__.py"))
        return Source(path, b"", folders) if _is_own_file(name, path) else None
    if spec.origin and _is_own_file(name, spec.origin) and Path(spec.origin).is_file():
        return Source(spec.origin, Path(spec.origin).read_bytes(), folders)
    return None


def imported_by(text: bytes, package: str = "") -> Iterator[str]:
    """Every name in the source's import statements that may be a module."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):  # importing it will say so
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


class SnapshotFinder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """First on `sys.meta_path`, it imports modules from their snapshot, whatever their files hold by now."""

    def __init__(self, sources: dict[str, Source]) -> None:
        self._sources = sources

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if (source := self._sources.get(name)) is None:
            return None
        return importlib.util.spec_from_file_location(
            name, source.path, loader=self, submodule_search_locations=source.folders
        )

    def exec_module(self, module: ModuleType) -> None:
        source = self._sources[module.__name__]
        exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))
