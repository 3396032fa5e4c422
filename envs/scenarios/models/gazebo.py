"""SDFormat: Gazebo's worlds and models, with nested models, includes, frames and a saved state."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.models.document import Element, parse, sdf_pose
from flockopt.envs.scenarios.models.parts import Parts
from flockopt.envs.scenarios.models.urdf import add_robot

_DEEPEST = 32  # models within models
_UNREAD = {"actor": "actors are not read; give a person as an obstacle with waypoints", "population": "not read"}


class _Frame(NamedTuple):
    element: Element
    """It has the <pose>."""
    parent: str
    """The frame that the pose is in, unless it names another. "" is the enclosing model's."""
    scope: "_Scope | None" = None
    """For a nested or included model, what is inside it."""
    placement: str = ""
    """The frame in that model which the pose places."""


class _Scope:
    """A world or a model, and the frames that have names in it."""

    def __init__(self, element: Element, files: list[Path]) -> None:
        self.element = element
        self.files = files
        self.frames: dict[str, _Frame] = {}
        self._poses: dict[str, Array | None] = dict.fromkeys(("", "world", "__model__"), np.eye(4))

    def name(self, name: str, frame: _Frame) -> None:
        """Old files may use a name twice."""
        self.frames[name if name not in self.frames else f"{name} ({len(self.frames)})"] = frame

    def pose_of(self, element: Element, parent: str) -> Array:
        """Where the <pose> of `element` puts it, in this scope's own frame."""
        pose = element.child("pose")
        named = None if pose is None else pose.get("relative_to") or pose.get("frame")
        return self.frame(named or parent, element) @ sdf_pose(element)

    def frame(self, name: str, user: Element) -> Array:
        if name not in self._poses:
            self._poses[name] = None
            self._poses[name] = self._look_up(name, user)
        if (pose := self._poses[name]) is None:
            raise user.error(f"has a pose that depends on itself, through the frame {name!r}")
        return pose

    def _look_up(self, name: str, user: Element) -> Array:
        if frame := self.frames.get(name):
            pose = self.pose_of(frame.element, frame.parent)
            return pose @ np.linalg.inv(frame.scope.frame(frame.placement, user)) if frame.scope else pose
        outer, _, inner = name.partition("::")
        if (frame := self.frames.get(outer)) and frame.scope:
            return self.frame(outer, user) @ frame.scope.frame(inner, user)
        for key, frame in self.frames.items():
            if frame.scope and frame.element.get("merge") in ("true", "1") and outer in frame.scope.frames:
                return self.frame(key, user) @ frame.scope.frame(name, user)
        raise user.error(f"has a pose relative to {name!r}, and no frame has that name")


def add_sdf(parts: Parts, root: Element) -> None:
    world, *others = root.children("world") or [root]
    for other in others:
        parts.leave_out(other.get("name", "a world"), "only the first world is read")
    scope = _Reader(parts).scope(world, 0)
    _add(parts, scope, np.eye(4), "", world.child("state"), 1.0)


def model_file(folder: Path) -> Path:
    """The file in a model's folder: the newest version that its model.config lists."""
    config = folder / "model.config"
    listed = parse(config).children("sdf") if config.is_file() else []
    listed.sort(key=lambda entry: [part.zfill(3) for part in entry.get("version", "0").split(".")], reverse=True)
    names = [*((entry.text or "").strip() for entry in listed), "model.sdf", "model.urdf"]
    return next((folder / name for name in names if (folder / name).is_file()), folder / "model.sdf")


class _Reader:
    """Follows the includes. A file is read once, however often it is included."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._included: dict[Path, _Scope | None] = {}

    def scope(self, element: Element, depth: int) -> _Scope:
        if depth > _DEEPEST:
            raise element.error(f"is nested more than {_DEEPEST} deep")
        scope = _Scope(element, self._parts.files)
        for child in element.children("*") if element.tag != "robot" else ():
            name = child.get("name", child.tag)
            if child.tag == "model":
                scope.name(name, _Frame(child, "", self.scope(child, depth + 1), child.get("placement_frame", "")))
            elif child.tag == "include":
                self._include(scope, child, depth)
            elif child.tag in ("link", "frame"):
                scope.name(name, _Frame(child, child.get("attached_to", "")))
            elif child.tag == "joint":
                scope.name(name, _Frame(child, child.findtext("child", "").strip()))
            elif child.tag in _UNREAD:
                self._parts.leave_out(f"the {child.tag} {name}", _UNREAD[child.tag])
        return scope

    def _include(self, scope: _Scope, include: Element, depth: int) -> None:
        if not (uri := include.findtext("uri", "").strip()):
            raise include.error("needs a <uri>")
        inner = None
        if path := self._parts.find(uri):
            path = (model_file(path) if path.is_dir() else path).resolve()
            if path in map(Path.resolve, self._parts.files):
                raise include.error(f"of {uri} includes itself")
            if path not in self._included:
                self._included[path] = self._read(path, depth)
            inner = self._included[path]
        name = include.findtext("name", "").strip() or (inner.element.get("name", uri) if inner else uri)
        if inner and include.child("pose") is None and inner.element.child("pose") is not None:
            include.append(inner.element.child("pose"))  # an include's own pose replaces the model's
        placement = include.findtext("placement_frame", "").strip()
        scope.name(name, _Frame(include, "", inner, placement))

    def _read(self, path: Path, depth: int) -> _Scope | None:
        root = parse(path)
        if (model := root if root.tag == "robot" else root.child("model")) is None:
            if root.child("light") is None:
                self._parts.leave_out(str(path), "it holds no <model>")
            return None
        with _reading(self._parts, [path, *self._parts.files]):
            return self.scope(model, depth + 1)


@contextmanager
def _reading(parts: Parts, files: list[Path]) -> Iterator[None]:
    outer, parts.files = parts.files, files
    yield
    parts.files = outer


def _add(parts: Parts, scope: _Scope, pose: Array, path: str, state: Element | None, stretch: Array | float) -> None:
    """`state` is what Gazebo saved of this world or model. Its poses are in the world's frame, and they win."""
    parts.count_element()
    saved = {(own.tag, own.get("name")): own for own in (() if state is None else state.children("*"))}
    with _reading(parts, scope.files):
        if scope.element.tag == "robot":
            return add_robot(parts, scope.element, pose)
        for name, frame in scope.frames.items():
            if not (frame.scope or frame.element.tag == "link"):
                continue
            own = saved.get(("model" if frame.scope else "link", name))
            if own is not None and own.child("pose") is not None:
                placed = sdf_pose(own)
            else:
                placed = pose @ scope.frame(name, frame.element)
            if frame.scope:
                scale = stretch if own is None else own.numbers("scale", 1, 1, 1, positive=True)
                _add(parts, frame.scope, placed, f"{path}{name}::", own, scale)
            else:
                _add_link(parts, scope, name, placed, path, stretch)


def _add_link(parts: Parts, scope: _Scope, name: str, pose: Array, path: str, stretch: Array | float) -> None:
    link = scope.frames[name].element
    for owner in link.children(parts.tag):
        offset = np.linalg.solve(scope.frame(name, link), scope.pose_of(owner, name))
        offset[:3, 3] *= stretch
        parts.add(owner, pose @ offset, f"{path}{name}", stretch)
    if link.child("visual") is not None and link.child(parts.tag) is None:
        parts.leave_out(f"{path}{name}", "only a <visual>, and no <collision>")
