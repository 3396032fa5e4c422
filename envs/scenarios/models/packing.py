"""A model as text, so that a scenario carries its geometry into rollouts and to other processes.

Internal: `bench` may use the names in `__all__`.
"""

import base64
import io
import zipfile
import zlib
from functools import lru_cache

import numpy as np

from flockopt.envs.scenarios.models.model import MAX_POINTS, MAX_TRIANGLES, Model
from flockopt.geometry.solids import Compound, Solid

__all__ = ["pack"]

_MOST_BYTES = 48 * MAX_TRIANGLES + 12 * MAX_POINTS + 2**22


def pack(model: Model, file: str) -> str:
    """Base64 of an `.npz` archive. `file` is the name under which the model was read."""
    rows = [[*solid.half_size, *solid.rotation, *center] for solid, center in model.primitives]
    archive = io.BytesIO()
    np.savez_compressed(
        archive,
        name=file,
        vertices=model.vertices.astype("<f4"),
        faces=model.faces.astype("<i4"),
        points=model.points.astype("<f4"),
        point_radius=model.point_radius,
        shapes=np.array([solid.scenario_keys()["shape"] for solid, _ in model.primitives], str),
        primitives=np.reshape(rows, (-1, 10)),
    )
    return base64.b64encode(archive.getvalue()).decode()


def unpack(text: str) -> Model:
    """The same text gives the same object. Raises `ValueError` if it is damaged."""
    return _opened(text)[0]


@lru_cache(maxsize=64)
def compound_of(text: str, scale: float, point_radius: float | None) -> Compound:
    """All obstacles, worlds and episodes with this geometry share the one object, and so its hierarchy."""
    model = unpack(text).scaled(scale)
    return Compound(model.vertices[model.faces], model.points, point_radius or model.point_radius, model.primitives)


def packed_file(text: str) -> str:
    return _opened(text)[1]


@lru_cache(maxsize=64)
def _opened(text: str) -> tuple[Model, str]:
    try:
        archive = io.BytesIO(base64.b64decode(text, validate=True))
        if sum(entry.file_size for entry in zipfile.ZipFile(archive).infolist()) > _MOST_BYTES:
            raise ValueError("it is too large")
        archive.seek(0)
        arrays = dict(np.load(archive))
        vertices, points = (arrays[key].astype(float).reshape(-1, 3) for key in ("vertices", "points"))
        faces = arrays["faces"].astype(np.int32).reshape(-1, 3)
        rows = arrays["primitives"].astype(float).reshape(-1, 10)
        shapes = arrays["shapes"].tolist()
        primitives = tuple((Solid.named(s, row[:3], row[3:7]), row[7:]) for s, row in zip(shapes, rows, strict=True))
        model = Model(vertices, faces, points, primitives, float(arrays["point_radius"]))
        finite = all(np.isfinite(array).all() for array in (vertices, points, rows, model.point_radius))
        if not (model and finite and ((faces >= 0) & (faces < len(vertices))).all()):
            raise ValueError("its numbers are wrong")
        return model, str(arrays["name"])
    except (ValueError, KeyError, TypeError, EOFError, ZeroDivisionError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"is damaged ({error}); remove it, and the file is read again") from None
