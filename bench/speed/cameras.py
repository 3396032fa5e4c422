"""What a camera's frame costs, beside PyBullet's own renderer."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np
from scipy.spatial.transform import Rotation

from flockopt.arrays import Array
from flockopt.bench.speed.timing import side_by_side
from flockopt.camera import Camera
from flockopt.envs import FlockEnv, Scenario, load_scenario
from flockopt.envs.physics.client import pybullet
from flockopt.team import CONTROL_RATE

_NEAR = 0.02  # m; PyBullet's near plane
_MOST_TRIANGLES = 10_000  # in one visual shape
_STEPS = 8  # in which the drones turn a little


def add_mesh(client: int, triangles: Array) -> list[int]:
    """Bodies that show these triangles, (T, 3, 3), from the side on which their corners run anticlockwise."""
    bodies = []
    for first in range(0, len(triangles), _MOST_TRIANGLES):
        vertices = triangles[first : first + _MOST_TRIANGLES].reshape(-1, 3).tolist()
        shape = pybullet.createVisualShape(
            pybullet.GEOM_MESH, vertices=vertices, indices=range(len(vertices)), physicsClientId=client
        )
        bodies.append(pybullet.createMultiBody(0, -1, shape, physicsClientId=client))
    return bodies


def pybullet_frame(client: int, camera: Camera, position: Array, orientation: Array) -> Callable[[], Sequence[Array]]:
    """A function that gives the depth and the bodies' ids from `getCameraImage`, for a drone with this pose."""
    (width, height), far = camera.size, camera.range
    forward, _, up = Rotation.from_quat(orientation).apply(camera.axes)
    view = pybullet.computeViewMatrix(position, position + forward, up)
    upright_fov = math.degrees(2 * math.atan(camera.half_extent[1]))
    projection = list(pybullet.computeProjectionMatrixFOV(upright_fov, width / height, _NEAR, far))
    projection[8:10] = 1 / width, 1 / height  # it samples a pixel's corner, and not its centre

    def frame() -> Sequence[Array]:
        *_, buffer, ids = pybullet.getCameraImage(
            width, height, view, projection, renderer=pybullet.ER_TINY_RENDERER, physicsClientId=client
        )
        depth = far * _NEAR / (far - (far - _NEAR) * np.reshape(buffer, (height, width)))
        return depth, np.reshape(ids, (height, width))

    return frame


def camera_speed(scenario: Scenario, triangles: Array, seconds: float) -> dict[str, float]:
    """Depth and segmentation of 64 by 48, from the drones' starts. Our frames are timed with their whole steps."""
    keys = {"images": ["depth", "segmentation"], "range": 30, "rate": CONTROL_RATE}
    client = pybullet.connect(pybullet.DIRECT)
    try:
        with closing(FlockEnv(load_scenario(scenario, camera=keys), physics="fast")) as env:
            camera = env.team.camera
            assert camera
            add_mesh(client, triangles)
            action = np.tile([0.0, 0.0, 0.0, 1.0], (env.team.num_drones, 1))
            env.reset(seed=0)
            frames = []
            for _ in range(_STEPS):
                env.step(action)
                poses = zip(env.state.position, env.state.orientation, strict=True)
                frames += [pybullet_frame(client, camera, *pose) for pose in poses]

            def ours() -> None:
                env.reset(seed=0)
                for _ in range(_STEPS):
                    env.step(action)

            calls = {"ours": ours, "reset": lambda: env.reset(seed=0), "theirs": lambda: [own() for own in frames]}
            took = side_by_side(calls, seconds)
    finally:
        pybullet.disconnect(client)
    return {"a camera's frame over PyBullet's getCameraImage, in time": (took["ours"] - took["reset"]) / took["theirs"]}
