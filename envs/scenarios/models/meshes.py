"""Files of triangles or points, each read by its own library."""

import json
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flockopt.envs.scenarios.models.model import MAX_TRIANGLES, Model, joined
from flockopt.errors import ScenarioError

SUFFIXES = (".obj", ".stl", ".ply", ".glb", ".gltf", ".dae", ".pcd")
MAX_FILE_BYTES = 256 * 2**20
MAX_READ_POINTS = 10_000_000
_HEAD = 2**14  # bytes
_COMPRESSIONS = {"KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression"}


class MeshFile(NamedTuple):
    model: Model
    """In metres, on the file's own axes."""
    up: str = "z"
    """The axis that the file says is up."""
    notes: tuple[str, ...] = ()


def read_mesh(path: Path) -> MeshFile:
    suffix = path.suffix.lower()
    try:
        _check_size(path, suffix)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            read = {".dae": _read_collada, ".pcd": _read_pcd}.get(suffix, _read_with_trimesh)(path)
            return _without_faults(read)
    except ScenarioError:
        raise
    except OSError as error:
        raise ScenarioError(f"cannot read {error.filename or path}: {error.strerror or error}") from None
    except Exception as error:  # the libraries raise whatever their parsing runs into
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ScenarioError(f"{path}: is not a valid {suffix[1:].upper()} file ({cause}); export it again") from None


def check_triangles(count: int, path: Path) -> None:
    if count > MAX_TRIANGLES:
        raise ScenarioError(
            f"{path}: has {count:,} triangles or more, over the limit of {MAX_TRIANGLES:,}; decimate it, or crop it"
        )


def _check_size(path: Path, suffix: str) -> None:
    """Refuse from the file's length and its header, before it is parsed."""
    if not path.is_file():
        raise ScenarioError(f"cannot read {path}: there is no such file")
    size = path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise ScenarioError(f"{path}: is over the limit of {MAX_FILE_BYTES // 2**20} MiB; decimate it, or crop it")
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if head.startswith(b"version https://git-lfs"):
        raise ScenarioError(f"{path}: is only a Git LFS pointer; get the file itself with `git lfs pull`")
    if suffix == ".stl":
        declared = int.from_bytes(head[80:84], "little")
        check_triangles(declared if size == 84 + 50 * declared else path.read_bytes().count(b"endfacet"), path)
    elif suffix == ".obj":
        check_triangles(path.read_bytes().count(b"\nf "), path)
    elif suffix in (".ply", ".pcd"):
        counts = {name: int(n) for name, n in re.findall(rb"(?m)^(element \w+|POINTS) +(\d+)", head)}
        check_triangles(counts.get(b"element face", 0), path)
        if (points := counts.get(b"POINTS", counts.get(b"element vertex", 0))) > MAX_READ_POINTS:
            raise ScenarioError(f"{path}: has {points:,} points, over the limit of {MAX_READ_POINTS:,}; thin it out")


def _read_with_trimesh(path: Path) -> MeshFile:
    import trimesh

    is_gltf = path.suffix.lower() in (".glb", ".gltf")
    if is_gltf:
        _refuse_compressed(path)
    scene = trimesh.load_scene(path, process=False, skip_materials=True)
    instances = [scene.graph[node] for node in scene.graph.nodes_geometry]
    check_triangles(sum(len(getattr(scene.geometry[name], "faces", ())) for _, name in instances), path)
    parts = []
    lines = []
    for pose, name in instances:
        part = scene.geometry[name]
        if len(getattr(part, "faces", ())):
            parts.append(Model(np.array(part.vertices, float), np.array(part.faces)).placed(pose))
        elif isinstance(part, trimesh.PointCloud):
            parts.append(Model(points=np.array(part.vertices, float)).placed(pose))
        elif not part.is_empty:
            lines.append(f"left out {name}, which has only lines")
    return MeshFile(joined(parts), "y" if is_gltf else "z", tuple(lines))


def _refuse_compressed(path: Path) -> None:
    """Without a decoder, trimesh fills such meshes with zeros."""
    data = path.read_bytes()
    header = data[20 : 20 + int.from_bytes(data[12:16], "little")] if data.startswith(b"glTF") else data
    if packed := _COMPRESSIONS & set(json.loads(header).get("extensionsRequired", ())):
        raise ScenarioError(f"{path}: is compressed with {min(packed)}; export it without compression")


def _read_collada(path: Path) -> MeshFile:
    import collada

    with path.open("rb") as file:
        document = collada.Collada(file, ignore=[collada.common.DaeError])
    if document.scene is None and not document.scenes:
        raise ValueError(document.errors[0] if document.errors else "it has no scene")
    parts = []
    notes = []
    count = 0
    scene = document.scene or document.scenes[0]
    skinned = (controller.geometry for controller in scene.objects("controller"))
    for geometry in (*scene.objects("geometry"), *skinned):
        for part in geometry.primitives():
            part = getattr(part, "primitive", part)
            part = part.triangleset() if hasattr(part, "triangleset") else part
            if not isinstance(part, collada.triangleset.BoundTriangleSet):
                continue  # lines, which exporters add along edges
            if len(part):
                check_triangles(count := count + len(part), path)
                parts.append(Model(np.array(part.vertex, float), np.array(part.vertex_index)))
    listed = document.xmlnode.findall(f"{document.tag('library_geometries')}/{document.tag('geometry')}")
    for element in listed:
        if element.get("id") not in document.geometries:
            notes.append(f"left out the geometry {element.get('id')}, which cannot be read")
    model = joined(parts).scaled(document.assetInfo.unitmeter or 1.0)
    # pycollada takes a missing axis for y, as the standard does. Files without one are nearly always z-up.
    up = document.xmlnode.findtext(f"{document.tag('asset')}/{document.tag('up_axis')}", "z")
    return MeshFile(model, up.strip()[:1].lower(), tuple(notes))


def _read_pcd(path: Path) -> MeshFile:
    from pypcd4 import PointCloud

    cloud = PointCloud.from_path(path)
    if not {"x", "y", "z"} <= set(cloud.fields):
        raise ScenarioError(f"{path}: has the fields {', '.join(cloud.fields)}, and needs x, y and z")
    points = np.column_stack([np.ravel(cloud.pc_data[axis]) for axis in "xyz"]).astype(float)
    if len(points) < cloud.metadata.points:
        raise ValueError(f"it ends after {len(points):,} of {cloud.metadata.points:,} points")
    return MeshFile(Model(points=points))


def _without_faults(read: MeshFile) -> MeshFile:
    """Equal vertices are merged. A scanner writes NaN where no ray came back, which is no fault of the file."""
    model = read.model
    corners = model.vertices[model.faces]
    finite = np.isfinite(corners).all(axis=(1, 2))
    notes = read.notes + (() if finite.all() else (f"left out {np.sum(~finite):,} triangles that are not finite",))
    has_area = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).any(axis=1)
    rows = np.ascontiguousarray(corners[finite & has_area].reshape(-1, 3) + 0.0)
    _, first, index = np.unique(rows.view("V24").ravel(), return_index=True, return_inverse=True)
    points = model.points[np.isfinite(model.points).all(axis=1)]
    return MeshFile(Model(rows[first], index.reshape(-1, 3).astype(np.int32), points), read.up, notes)
