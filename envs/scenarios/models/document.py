"""The XML of URDF and Gazebo files: elements that know their line, and the numbers and poses in them."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.envs.scenarios.models.meshes import MAX_FILE_BYTES
from flockopt.errors import ScenarioError


class Element(ElementTree.Element):
    source = ""
    """The file and the line."""

    def error(self, cause: str) -> ScenarioError:
        return ScenarioError(f"{self.source}: <{self.tag}> {cause}")

    def child(self, tag: str) -> Any:
        return self.find(tag)

    def children(self, tag: str) -> list[Any]:
        return self.findall(tag)

    def numbers(self, key: str, *default: float, positive: bool = False) -> Array:
        """As many as `default` has, from the attribute `key` (URDF), the child `key` (SDF) or, for "", the text."""
        text = self.text if not key else self.get(key) or self.findtext(key)
        if not text or text.isspace():
            return np.array(default, float)
        try:
            values = np.array(text.replace(",", " ").split(), float)
        except ValueError:
            values = np.array([])
        if len(values) != len(default) or not np.isfinite(values).all() or (positive and values.min() < 0):
            wanted = f"{len(default)} number{'s' * (len(default) > 1)}{' of zero or more' * positive}"
            raise self.error(f"needs {wanted}{f' as {key}' * bool(key)}, not {text.strip()[:60]!r}")
        return values


def parse(path: Path) -> Element:
    """As leniently as Gazebo does: comments may hold anything, and prefixes need no namespace."""
    try:
        if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES // 8:
            cause = f"it is over {MAX_FILE_BYTES // 8 // 2**20} MiB" if path.is_file() else "there is no such file"
            raise ScenarioError(f"cannot read {path}: {cause}")
        data = path.read_bytes()
    except OSError as error:
        raise ScenarioError(f"cannot read {path}: {error.strerror}") from None
    data = re.sub(rb"(?s)<!--.*?-->", lambda comment: b"\n" * comment[0].count(b"\n"), data)
    if re.search(rb"<xacro:|\$\{|<%", data):
        raise ScenarioError(f"{path}: is a template; expand it first, as in `xacro {path.name} > model.urdf`")
    data = re.sub(rb"\A(\s+)(<\?xml.*?\?>)", rb"\2\1", data)
    builder = ElementTree.TreeBuilder(element_factory=Element)
    parser = expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        element: Any = builder.start(tag, attributes)
        element.source = f"{path}, line {parser.CurrentLineNumber}"

    parser.StartElementHandler = start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(data[:-1] if data.endswith(b"\n\0") else data, True)  # as a C string was written
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise ScenarioError(f"{path}: is not valid XML: {error}") from None
    root: Any = builder.close()
    return root


def urdf_pose(owner: Element) -> Array:
    """The matrix (4, 4) of its <origin>."""
    if (origin := owner.child("origin")) is None:
        return np.eye(4)
    return _matrix(origin.numbers("xyz", 0, 0, 0), origin.numbers("rpy", 0, 0, 0))


def sdf_pose(owner: Element) -> Array:
    """The matrix (4, 4) of its <pose>."""
    if (pose := owner.child("pose")) is None:
        return np.eye(4)
    if pose.get("rotation_format") == "quat_xyzw":
        values = pose.numbers("", 0, 0, 0, 0, 0, 0, 1)
        if not values[3:].any():
            raise pose.error("has a quaternion of zeros")
        return _matrix(values[:3], values[3:])
    values = pose.numbers("", 0, 0, 0, 0, 0, 0)
    return _matrix(values[:3], np.radians(values[3:]) if pose.get("degrees") in ("true", "1") else values[3:])


def _matrix(shift: Array, turn: Array) -> Array:
    """`turn` is roll, pitch and yaw about fixed axes, or a quaternion."""
    matrix = np.eye(4)
    matrix[:3, 3] = shift
    if turn.any():
        rotation = scipy.spatial.transform.Rotation
        matrix[:3, :3] = (rotation.from_euler("xyz", turn) if len(turn) == 3 else rotation.from_quat(turn)).as_matrix()
    return matrix
