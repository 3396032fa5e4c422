"""The <geometry> elements of URDF and Gazebo files, gathered into one model."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.models.document import Element
from flockopt.envs.scenarios.models.locating import locate, where_to_put
from flockopt.envs.scenarios.models.meshes import SUFFIXES, MeshFile, check_triangles, read_mesh
from flockopt.envs.scenarios.models.model import MAX_PRIMITIVES, Model, joined, primitive
from flockopt.errors import ScenarioError
from flockopt.geometry.solids import Solid

_MOST_ELEMENTS = 5 * MAX_PRIMITIVES


class Parts:
    """Collects the geometry under `tag`, which is "collision" or "visual", and notes what it leaves out."""

    def __init__(self, path: Path, tag: str) -> None:
        self.tag = tag
        self.files = [path]
        """The file that is being read, and those that include it."""
        self.left_out: dict[str, list[str]] = {}
        """Names, by the reason."""
        self.notes: list[str] = []
        self.found_tag = False
        self._models: list[Model] = []
        self._meshes: dict[Path, MeshFile] = {}
        self._triangles = self._primitives = self._elements = 0

    def model(self) -> Model:
        return joined(self._models)

    def leave_out(self, name: str, reason: str) -> None:
        self.left_out.setdefault(reason, []).append(name)

    def count_element(self) -> None:
        self._elements += 1
        if self._elements > _MOST_ELEMENTS:
            raise ScenarioError(f"{self.files[-1]}: has over {_MOST_ELEMENTS:,} models and shapes; take a part of it")

    def find(self, uri: str) -> Path | None:
        if (path := locate(uri, self.files)) is None:
            cause = "nothing is downloaded" if uri.startswith("http") else "not found"
            self.leave_out(uri, f"{cause}; {where_to_put(uri)}")
        return path

    def add(self, owner: Element, pose: Array, name: str, stretch: Array | float = 1.0) -> None:
        """The geometry of a <collision> or <visual>, stretched along its own axes and then moved to `pose`."""
        self.count_element()
        self.found_tag = True
        for shape in owner.children("geometry/*")[:1]:
            if shape.tag == "plane" and _is_floor(shape, pose):
                continue
            if (model := self._model(shape, owner, name)) is None:
                continue
            model = model.scaled(stretch).placed(pose)
            self._models.append(model)
            self._triangles += len(model.faces)
            self._primitives += len(model.primitives)
            check_triangles(self._triangles, self.files[-1])
            if self._primitives > MAX_PRIMITIVES:
                raise ScenarioError(f"{self.files[-1]}: has over {MAX_PRIMITIVES:,} shapes; take a part of it")

    def _model(self, shape: Element, owner: Element, name: str) -> Model | None:
        if shape.tag == "mesh":
            return self._mesh(shape, name)
        if shape.tag == "polyline":
            return _extruded(owner.children("geometry/polyline"))
        if (model := _simple(shape)) is None and shape.tag != "empty":
            self.leave_out(name, f"a <{shape.tag}> is not read; export it as a mesh")
        return model

    def _mesh(self, shape: Element, name: str) -> Model | None:
        """On the file's own axes, whichever it says is up, as in Gazebo and RViz."""
        uri = (shape.get("filename") or shape.findtext("uri") or "").strip()
        if not uri:
            raise shape.error("names no file")
        if not uri.lower().endswith(SUFFIXES):
            self.leave_out(uri, f"the known meshes are {', '.join(SUFFIXES)}")
            return None
        if (path := self.find(uri)) is None:
            return None
        if path not in self._meshes:
            self._meshes[path] = read = read_mesh(path)
            self.notes += [f"{path.name}: {note}" for note in read.notes]
            if not read.model:
                self.leave_out(uri, "it holds no triangles")
        if shape.child("submesh") is not None:
            self.notes.append(f"{name} has all of {path.name}, since <submesh> is not read")
        one_factor = len((shape.get("scale") or "").split()) == 1  # which PyBullet allows
        return self._meshes[path].model.scaled(shape.numbers("scale", *[1] * (1 if one_factor else 3)))


def _simple(shape: Element) -> Model | None:
    if shape.tag == "box":
        return primitive(Solid.box(shape.numbers("size", 1, 1, 1, positive=True)))
    if shape.tag == "ellipsoid":
        radii = shape.numbers("radii", 1, 1, 1, positive=True)
        return primitive(Solid.sphere(radii.max())).scaled(radii / max(radii.max(), 1e-9))
    if shape.tag == "plane":
        return _rectangle(shape)
    if shape.tag not in ("sphere", "cylinder", "capsule", "cone"):
        return None
    radius = float(shape.numbers("radius", 1, positive=True)[0])
    half = float(shape.numbers("length", 1, positive=True)[0]) / 2
    if shape.tag == "sphere":
        return primitive(Solid.sphere(radius))
    cylinder = primitive(Solid.cylinder(radius, 2 * half))
    if shape.tag == "cone":
        vertices, faces = cylinder.triangles()
        vertices[vertices[:, 2] > 0, :2] = 0.0
        return Model(vertices, faces[(vertices[faces, 2] > 0).sum(axis=1) < 2])
    return joined(
        [cylinder, *(primitive(Solid.sphere(radius), end) for end in (-half, half) if shape.tag == "capsule")]
    )


def _is_floor(plane: Element, pose: Array) -> bool:
    """Whether it is level and no higher than z = 0, where flockopt has a floor of its own."""
    return bool(np.abs(pose[:2, :3] @ plane.numbers("normal", 0, 0, 1)).max() < 1e-6 and pose[2, 3] < 1e-6)


def _rectangle(plane: Element) -> Model:
    normal = plane.numbers("normal", 0, 0, 1)
    if not normal.any():
        raise plane.error("has a normal of zeros")
    across = np.cross([0.0, 1.0, 0.0], normal) if normal[[0, 2]].any() else np.array([1.0, 0.0, 0.0])
    axes = np.array([across, np.cross(normal, across)])
    axes *= (plane.numbers("size", 1, 1, positive=True) / 2 / np.linalg.norm(axes, axis=1))[:, None]
    return Model(np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) @ axes, np.array([[0, 1, 2], [0, 2, 3]]))


def _extruded(polylines: list[Element]) -> Model:
    """Outlines, of which inner ones are holes, raised to a height. The ends are cut into level trapezoids."""
    height = float(polylines[0].numbers("height", 1, positive=True)[0])
    outlines = [np.reshape([p.numbers("", 0, 0) for p in line.children("point")], (-1, 2)) for line in polylines]
    edges = np.vstack([np.stack([points, np.roll(points, -1, axis=0)], axis=1) for points in outlines])
    quads = [[(*a, 0.0), (*b, 0.0), (*b, height), (*a, height)] for a, b in edges]
    for low, high in pairwise(np.unique(edges[..., 1])):
        start, end = edges[(edges[..., 1].min(axis=1) <= low) & (edges[..., 1].max(axis=1) >= high)].transpose(1, 2, 0)
        x = start[0] + (np.array([[low], [high]]) - start[1]) * (end[0] - start[0]) / (end[1] - start[1])
        for left, right in x.T[np.argsort(x.sum(axis=0))].reshape(-1, 2, 2):
            corners = [(left[0], low), (right[0], low), (right[1], high), (left[1], high)]
            quads += [[(*corner, height) for corner in corners], [(*corner, 0.0) for corner in corners[::-1]]]
    faces = 4 * np.arange(len(quads))[:, None, None] + np.array([[0, 1, 2], [0, 2, 3]])
    return Model(np.reshape(quads, (-1, 3)), faces.reshape(-1, 3))
