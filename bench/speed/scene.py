"""What meshes and rays cost. docs/speed.md gives the method and the figures.

Internal: `scripts` may use the names in `__all__`.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.speed.cameras import camera_speed
from flockopt.bench.speed.timing import side_by_side
from flockopt.controllers import make_controller
from flockopt.envs import FlockVectorEnv, Scenario, make_env
from flockopt.envs.physics.client import pybullet
from flockopt.envs.scenarios.models.model import Model
from flockopt.envs.scenarios.models.packing import pack
from flockopt.geometry.rays import packets_of
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Compound, Solid, turned
from flockopt.range_sensor import RangeSensor
from flockopt.team import CONTROL_RATE

__all__ = ["scene_speeds"]

_WORLDS = 1024
_RESETS = 6
_VIEWS = 8
_CROSSING: dict[str, Any] = {"task": "navigate", "targets": [{"pattern": "across"}], "drones": {"planar": False}}
_FLOWN = 4  # s of a flight, over which a step's cost is averaged


def scene_speeds(world: str | None = None, seconds: float = 0.1) -> dict[str, float]:
    """Ratios, and one time in seconds. `world` is a mesh or Gazebo file; without one, a storeroom is made up."""
    began = time.process_time()
    scenario = Scenario(**_CROSSING, obstacles=[{"file": world}]) if world else _scenario(_storeroom())
    with ExitStack() as cleanup:
        env: Any = cleanup.enter_context(make_env(scenario, physics="fast")).unwrapped
        env.reset(seed=0)
        figures = {"seconds to load the world and to draw the first episode": time.process_time() - began}
        solid, center = env.scene.placed()[0]
        vertices, faces = solid.mesh()
        triangles = vertices[faces] + center
        flight = env.resolved_scenario().to_dict()
        coarse, fine = (
            Scenario.from_dict(flight | {"obstacles": [_entry(own)]}) for own in (triangles, _tenfold(triangles))
        )
        figures |= _steps(cleanup, coarse, fine)
        figures |= _rays(triangles, env.state.position, seconds)
        figures |= camera_speed(coarse, triangles, seconds)
        return figures | _resets(cleanup, seconds)


def _storeroom() -> Array:
    """The triangles of a room of 14 m by 20 m, with 140 crates."""
    rng = np.random.default_rng(0)
    parts = [(Solid.box([14, 20, 4.2]), np.array([0, 0, 2.0]))]
    for size, place in zip(
        rng.uniform(0.3, 0.9, (140, 3)), rng.uniform([-7, -10, 0], [7, 10, 2.5], (140, 3)), strict=True
    ):
        parts.append((Solid.box(size, turned(rng.uniform(0, 90))), place))
    vertices, faces = Compound(parts=parts).mesh(0.01)
    return vertices[faces]


def _tenfold(triangles: Array) -> Array:
    """The same surfaces: each triangle is cut into nine, and one of those in two."""
    a, b, c = triangles.swapaxes(0, 1)
    cells = [((i, j), (i + 1, j), (i, j + 1)) for i in range(3) for j in range(3 - i)]
    cells += [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i in range(2) for j in range(2 - i)]
    shares = np.array([((0, 0), (0.5, 0), (0, 1)), ((0.5, 0), (1, 0), (0, 1)), *cells[1:]]) / 3
    return (a + shares[..., :1, None] * (b - a) + shares[..., 1:, None] * (c - a)).swapaxes(1, 2).reshape(-1, 3, 3)


def _entry(triangles: Array) -> dict[str, Any]:
    vertices = triangles.reshape(-1, 3)
    return {
        "file": "triangles",
        "geometry": pack(Model(vertices, np.arange(len(vertices)).reshape(-1, 3)), "triangles"),
    }


def _scenario(triangles: Array) -> Scenario:
    return Scenario.from_dict(_CROSSING | {"obstacles": [_entry(triangles)]})


def _replay(cleanup: ExitStack, scenario: Scenario | str) -> tuple[Callable[[], object], Callable[[], object]]:
    """The start of a flight with the default controller, and that of the environment alone under the same actions."""
    env = cleanup.enter_context(make_env(scenario, physics="fast", on_collision="continue")).unwrapped
    policy = make_controller("direct", env)
    actions: list[Any] = []

    def flight() -> None:
        observation = env.reset(seed=0)[0]
        actions.clear()
        for _ in range(_FLOWN * CONTROL_RATE):
            actions.append(policy(observation))
            observation = env.step(actions[-1])[0]

    def alone() -> None:
        env.reset(seed=0)
        for action in actions:
            env.step(action)

    flight()
    return flight, alone


def _steps(cleanup: ExitStack, coarse: Scenario, fine: Scenario) -> dict[str, float]:
    calls = {}
    for name, scenario in {"forest": "forest", "coarse": coarse, "fine": fine}.items():
        calls[f"{name} flown"], calls[name] = _replay(cleanup, scenario)  # type: ignore[arg-type]
    took = side_by_side(calls, 0.0)
    return {
        "a step of five drones in the world over one in forest": took["coarse"] / took["forest"],
        "the same with direct, the planner and the filter": took["coarse flown"] / took["forest flown"],
        "a step among ten times the triangles": took["fine"] / took["coarse"],
    }


def _rays(triangles: Array, origins: Array, seconds: float) -> dict[str, float]:
    """Depth frames of 64 by 48, from the drones' starts in several headings."""
    sensor = RangeSensor.named("depth", range=30.0)
    order = packets_of(sensor.directions).ravel()
    views = [(origins[k % len(origins)], sensor.world_directions(turned(360 * k / _VIEWS))) for k in range(_VIEWS)]
    packed = [(origin, directions[order]) for origin, directions in views]
    scene = Scene.of([(Solid.of(Compound(triangles)), (0, 0, 0))])
    calls: dict[str, Callable[[], object]] = {"ours": lambda: [scene.cast(*view, sensor.range) for view in packed]}
    segments = [(np.tile(origin, (len(own), 1)), origin + sensor.range * own) for origin, own in views]
    with closing(make_env(_scenario(triangles)).unwrapped) as env:
        env.reset(seed=0)
        client = env.pybullet_client  # type: ignore[attr-defined]
        calls["PyBullet's rayTestBatch"] = lambda: [
            pybullet.rayTestBatch(*own, physicsClientId=client) for own in segments
        ]
        with suppress(ImportError):
            calls["Embree"] = _embree(triangles, segments)
        took = side_by_side(calls, seconds)
    return {f"rays over {name}": took[name] / took["ours"] for name in calls if name != "ours"}


def _embree(triangles: Array, segments: list[tuple[Array, Array]]) -> Callable[[], object]:
    from embreex import mesh_construction, rtcore_scene

    scene = rtcore_scene.EmbreeScene()
    mesh_construction.TriangleMesh(scene, triangles.astype(np.float32))
    rays = [(starts.astype(np.float32), (ends - starts).astype(np.float32)) for starts, ends in segments]
    return lambda: [scene.run(*own, query="DISTANCE") for own in rays]


def _resets(cleanup: ExitStack, seconds: float) -> dict[str, float]:
    """The episodes of one batch are cut short and staggered, so that six of them end in every step."""
    period = _WORLDS // _RESETS
    calm, busy = (
        cleanup.enter_context(closing(FlockVectorEnv(_WORLDS, "forest", threads=1, max_episode_steps=limit)))
        for limit in (None, period - 1)
    )
    calm.reset(seed=0)
    busy.reset(seed=0)
    action = np.zeros((_WORLDS, calm.team.num_drones, 3))
    for phase in range(period - 1):
        busy.step(action)
        busy.reset(options={"reset_mask": np.arange(_WORLDS) % period == phase})
    took = side_by_side({"calm": lambda: calm.step(action), "resets": lambda: busy.step(action)}, seconds / 4)
    return {"a step of 1,024 worlds of forest with six resets, over one with none": took["resets"] / took["calm"]}
