"""Reading any file of geometry, by its suffix."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.envs.scenarios.models import meshes
from flockopt.envs.scenarios.models.document import parse
from flockopt.envs.scenarios.models.gazebo import add_sdf, model_file
from flockopt.envs.scenarios.models.model import MAX_POINTS, Model
from flockopt.envs.scenarios.models.parts import Parts
from flockopt.envs.scenarios.models.urdf import add_robot
from flockopt.errors import ScenarioError

SUFFIXES = (*meshes.SUFFIXES, ".urdf", ".sdf", ".world")
_TO_Z_UP = {
    "y": np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]),
    "x": np.array([[0.0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]]),
}
_SURVEYED = 50  # a model this many times its size from the origin is in map coordinates, if that is beyond reach
_REACH = 1_000.0
_SAMPLED = 2_000  # points whose neighbours give a cloud's spacing


def is_model(path: Path) -> bool:
    """Whether it is such a file, or the folder of a Gazebo model."""
    is_folder = os.path.isdir(path)  # noqa: PTH112 - never raises
    return model_file(path).is_file() if is_folder else path.suffix.lower() in (*SUFFIXES, ".xacro", ".config")


def read_model(path: Path) -> tuple[Model, list[str]]:
    """The file's geometry, and notes of what was left out or changed."""
    if not is_model(path):
        cause = "has an unknown type" if os.path.exists(path) else "does not exist"  # noqa: PTH110 - never raises
        raise ScenarioError(f"{path}: {cause}. The known files are {', '.join(SUFFIXES)}, and a model's folder")
    if path.is_dir() or path.suffix.lower() == ".config":
        path = model_file(path if path.is_dir() else path.parent)
    if path.suffix.lower() in meshes.SUFFIXES:
        read = meshes.read_mesh(path)
        model = read.model.placed(_TO_Z_UP.get(read.up, np.eye(4)))
        notes = list(read.notes)
    else:
        model, notes = _read_xml(path)
    if not model:
        raise ScenarioError("; ".join([f"{path}: holds no shapes, triangles or points", *notes]))
    model = _near_origin(model, notes)
    return (_as_cloud(model, notes) if len(model.points) else model), notes


def _read_xml(path: Path) -> tuple[Model, list[str]]:
    root = parse(path)
    if root.tag not in ("sdf", "gazebo", "robot"):
        raise ScenarioError(f"{path}: begins with <{root.tag}>, where URDF has <robot> and Gazebo has <sdf>")
    for parts in (Parts(path, "collision"), Parts(path, "visual")):
        if root.tag == "robot":
            add_robot(parts, root, np.eye(4))
        else:
            add_sdf(parts, root)
        if parts.found_tag:
            break
    model = parts.model()
    notes = list(dict.fromkeys(parts.notes))
    if model and parts.tag == "visual":
        notes.append("has no <collision> geometry, so its <visual> geometry is taken")
    for reason, names in parts.left_out.items():
        notes.append(f"left out {', '.join(dict.fromkeys(names))}: {reason}")
    return model, notes


def _near_origin(model: Model, notes: list[str]) -> Model:
    low, high = model.bounds()
    middle = (low + high) / 2
    if np.abs(middle).max() < max(_REACH, _SURVEYED * np.max(high - low)):
        return model
    pose = np.eye(4)
    pose[:3, 3] = -np.array([*middle[:2].round(), low[2]])
    origin = ", ".join(f"{value:.10g}" for value in -pose[:3, 3])
    notes.append(f"lies far from the origin, as a survey does, so its point ({origin}) is taken as the origin")
    return model.placed(pose)


def _as_cloud(model: Model, notes: list[str]) -> Model:
    """Thinned to the limit, with the radius that closes the gaps of a square grid of the points' spacing."""
    points = _one_per_voxel(model.points, 1e-5 * np.ptp(model.points, axis=0).max())
    if len(points) > MAX_POINTS:
        side = _spacing(points[:: len(points) // MAX_POINTS + 1])
        while len(thinned := _one_per_voxel(points, side)) > MAX_POINTS:
            side *= 1.05 * np.sqrt(len(thinned) / MAX_POINTS)
        notes.append(f"has over {MAX_POINTS:,} points, so one is kept in each cube of side {side:.2g}")
        points = thinned
    return replace(model, points=points, point_radius=0.75 * _spacing(points))


def _one_per_voxel(points: Array, side: float) -> Array:
    cells = ((points - points.min(axis=0)) / max(side, 1e-9)).astype(np.int64)
    return points[np.sort(np.unique(np.ravel_multi_index(cells.T, cells.max(axis=0) + 1), return_index=True)[1])]


def _spacing(points: Array) -> float:
    """The median distance to the fourth neighbour, which on a square grid is its pitch. A few points get 0.1."""
    sample = points[:: len(points) // _SAMPLED + 1]
    distance = float(np.median(scipy.spatial.KDTree(points, balanced_tree=False).query(sample, [5])[0]))
    return distance if len(points) > 100 else min(distance, 0.1)
