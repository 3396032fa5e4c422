"""The arrays that hold a batch of worlds.

W worlds, N drones, K targets, M obstacles, D link slots. Positions are in the world frame.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt._team import CONTROL_RATE, DRONE_RADIUS, SHAPES, TASKS
from flockopt._types import Array
from flockopt.envs import _paths
from flockopt.envs._physics.airframe import HOVER_THRUST
from flockopt.envs._scenarios import layout as layouts
from flockopt.envs._scenarios.layout import Layout
from flockopt.envs._scenarios.scenario import Scenario

SUBSTEPS = 5
CONTROL_DT = 1 / CONTROL_RATE
PHYSICS_DT = CONTROL_DT / SUBSTEPS
NEIGHBOR_SLOTS, OBSTACLE_SLOTS, TARGET_SLOTS = 8, 6, 4
LOGGED_CONTACTS = 64
BOUND = 1e6  # the magnitude of an unbounded quantity, and of the observation space
TRACK, NAVIGATE, ALLOCATE = range(3)
QUATERNION, VELOCITY, SPIN = 3, 7, 10  # columns of `Scene.body`, after the position
REWARD_TERMS = ("tracking", "proximity", "effort", "collision")
SCORES = ("center_error", "slot_error", "max_slot_error", "clearance", "coverage")
CENTER_ERROR, SLOT_ERROR, MAX_SLOT_ERROR, CLEARANCE, COVERAGE = range(len(SCORES))


class Rules(NamedTuple):
    """The scenario's scalar settings."""

    task: int
    planar: bool
    max_speed: float
    sensing_range: float
    search_range: float  # how far from its hull a drone's near lists reach
    target_range: float  # 0: targets are assigned
    link_range: float  # 0: the graph is fixed
    loss: float
    cohesion: float
    has_guide: bool
    bounds: tuple[float, float, float]  # half sizes
    position_noise: float
    target_noise: float
    wind: tuple[float, float, float]
    gust: float
    drag: bool
    ground_effect: bool
    downwash: bool
    fence_low: tuple[float, float, float]
    fence_high: tuple[float, float, float]


class Scene(NamedTuple):
    """What the physics reads and writes."""

    rules: Rules
    step: Array  # (W,) control steps flown
    key: Array  # (W,) seeds noise, gusts and lost beacons
    body: Array  # (W, N, 13) position, quaternion xyzw, velocity, angular velocity
    thrust: Array  # (W, N, 4) of each rotor, in newtons
    observer: Array  # (W, N, 6) estimated disturbance, predicted velocity
    command: Array  # (W, N, 3) velocity
    wrench: Array  # (W, N, 6) force and torque, without gravity
    shape: Array  # (M,)
    half_size: Array  # (W, M, 3)
    obstacle: Array  # (W, M, 6) position at the start of the control step, mean velocity over it
    near: Array  # (W, N, NEIGHBOR_SLOTS + OBSTACLE_SLOTS) drones, then obstacles, nearest first; -1 empty
    near_gap: Array  # the same shape; hull to surface
    calm: Array  # (W,) no gap can close during the coming control step
    clearance: Array  # (W, N) least gap during the control step
    touching: Array  # (W, N, 4) partners of the contacts in progress
    hits: Array  # (W, N) contacts begun during the control step
    collisions: Array  # (W,)
    contact_log: Array  # (W, LOGGED_CONTACTS, 3) time, drone, partner


class Mission(NamedTuple):
    """What sensing and scoring read and write."""

    first: Array  # (K + M + 2,) see `_paths.pack`; targets, obstacles, then the guide
    knots: Array  # (W, S)
    pieces: Array  # (W, S, 4, 3)
    cursor: Array  # (W, K + M + 1) the piece of each path that was read last
    target: Array  # (W, K, 6) position and velocity
    guide: Array  # (W, 6) of the demand, or of the centre of the bounds
    start: Array  # (W, N, 3)
    anchor: Array  # (W, N, 3) where a drone that dropped out hovers
    offset: Array  # (W, N, 3)
    weight: Array  # (N,)
    active: Array  # (W, N)
    outages: Array  # (., 4) drone, other end of the link or -1, start, end
    graph: Array  # (N, D) senders of the fixed graph
    links: Array  # (W, N, D) senders now
    beacons: Array  # (W, delay + 1, N, 9) measured position, velocity and way to the targets, over the last steps
    heard: Array  # (W, N, D, 10) the last beacon received, and its sender
    goal: Array  # (W, N, 3) true centre of a drone's targets
    counted: Array  # (W, N) whether the goal enters the optimum
    places: Array  # (W, N, 3) the optimum
    slot_error: Array  # (W, N)
    terms: Array  # (W, N, len(REWARD_TERMS))
    scores: Array  # (W, len(SCORES) + len(REWARD_TERMS))


def _triple(values: Array) -> tuple[float, float, float]:
    return (float(values[0]), float(values[1]), float(values[2]))


def _rules(scenario: Scenario) -> Rules:
    drones, conditions = scenario.drones, scenario.conditions
    fence = layouts.geofence(scenario)
    low, high = (np.full(3, -math.inf), np.full(3, math.inf)) if fence is None else fence
    bounds = layouts.points([scenario.bounds.size], BOUND)[0] / 2 if scenario.bounds else np.full(3, BOUND)
    return Rules(
        task=TASKS.index(scenario.task),
        planar=drones.planar,
        max_speed=drones.max_speed,
        sensing_range=drones.sensing_range,
        search_range=max(drones.sensing_range, 1.0) + DRONE_RADIUS,
        target_range=drones.target_range or 0.0,
        link_range=scenario.network.range or 0.0,
        loss=scenario.network.loss,
        cohesion=scenario.cohesion,
        has_guide=bool(scenario.demand or scenario.bounds),
        bounds=_triple(bounds),
        position_noise=conditions.position_noise,
        target_noise=conditions.target_noise,
        wind=_triple(layouts.points([conditions.wind], 0.0)[0]),
        gust=conditions.gust,
        drag=conditions.drag or any(conditions.wind) or conditions.gust > 0,
        ground_effect=conditions.ground_effect,
        downwash=conditions.downwash,
        fence_low=_triple(low),
        fence_high=_triple(high),
    )


def allocate(scenario: Scenario, sample: Layout, worlds: int) -> tuple[Scene, Mission]:
    """Room for `worlds` layouts shaped like `sample`."""
    n, m = scenario.num_drones, len(sample.obstacles)
    first, knots, pieces = _paths.pack(sample.paths())
    graph, network = scenario.graph(), scenario.network
    senders = graph.slots(2)[0] if graph else np.full((n, network.max_links), -1)
    outages = [(*(o.link or (o.drone, -1)), o.start, o.end or math.inf) for o in network.outages]

    def zeros(*shape: int, dtype: type = float) -> Array:
        return np.zeros((worlds, *shape), dtype)

    scene = Scene(
        rules=_rules(scenario),
        step=zeros(dtype=np.int64),
        key=zeros(dtype=np.int64),
        body=zeros(n, 13),
        thrust=zeros(n, 4),
        observer=zeros(n, 6),
        command=zeros(n, 3),
        wrench=zeros(n, 6),
        shape=np.array([SHAPES.index(body.shape) for body in sample.obstacles], np.int64),
        half_size=zeros(m, 3),
        obstacle=zeros(m, 6),
        near=zeros(n, NEIGHBOR_SLOTS + OBSTACLE_SLOTS, dtype=np.int32),
        near_gap=zeros(n, NEIGHBOR_SLOTS + OBSTACLE_SLOTS),
        calm=zeros(dtype=bool),
        clearance=zeros(n),
        touching=zeros(n, 4, dtype=np.int32),
        hits=zeros(n, dtype=np.int32),
        collisions=zeros(dtype=np.int64),
        contact_log=zeros(LOGGED_CONTACTS, 3),
    )
    mission = Mission(
        first=first,
        knots=zeros(*knots.shape),
        pieces=zeros(*pieces.shape),
        cursor=zeros(len(first) - 1, dtype=np.int64),
        target=zeros(len(first) - m - 2, 6),
        guide=zeros(6),
        start=zeros(n, 3),
        anchor=zeros(n, 3),
        offset=zeros(n, 3),
        weight=np.resize(np.array(scenario.drones.weights or (1.0,), float), n),
        active=zeros(n, dtype=bool),
        outages=np.array(outages, float).reshape(-1, 4),
        graph=senders.astype(np.int32),
        links=zeros(*senders.shape, dtype=np.int32),
        beacons=zeros(round(network.delay * CONTROL_RATE) + 1, n, 9),
        heard=zeros(*senders.shape, 10),
        goal=zeros(n, 3),
        counted=zeros(n, dtype=bool),
        places=zeros(n, 3),
        slot_error=zeros(n),
        terms=zeros(n, len(REWARD_TERMS)),
        scores=zeros(len(SCORES) + len(REWARD_TERMS)),
    )
    return scene, mission


def place(scene: Scene, mission: Mission, w: int, layout: Layout, key: int) -> None:
    """Put world `w` at time 0 of `layout`, with the drones hovering."""
    scene.key[w] = key
    for cleared in (scene.step, scene.body, scene.observer, scene.command, scene.hits, scene.collisions):
        cleared[w] = 0
    scene.touching[w] = mission.links[w] = mission.heard[w] = -1
    scene.body[w, :, :3] = mission.start[w] = mission.anchor[w] = mission.places[w] = layout.start
    scene.body[w, :, QUATERNION + 3] = 1.0
    scene.thrust[w] = HOVER_THRUST
    scene.clearance[w] = math.inf
    scene.half_size[w] = np.reshape([body.half_size for body in layout.obstacles], (-1, 3))
    mission.offset[w] = layout.offset
    _, mission.knots[w], mission.pieces[w] = _paths.pack(layout.paths())
