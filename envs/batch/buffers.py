"""Making room for a batch of worlds, and putting a layout into one."""

import math

import numpy as np
from numpy.typing import DTypeLike

from flockopt.arrays import Array
from flockopt.envs.batch.solids import is_plain, make_scene, place_obstacles
from flockopt.envs.physics.forces import hover_drag
from flockopt.envs.physics.trim import trim
from flockopt.envs.records import (
    AGE,
    CONTROL_DT,
    FIRMWARE_END,
    LOGGED_CONTACTS,
    NEAREST_SHAPES,
    NEIGHBOR_SLOTS,
    NOTHING,
    OBSTACLE_SLOTS,
    PIECE,
    REWARD_TERMS,
    SCORES,
    SENDER,
    SURFACE_POINTS,
    YAW,
    EpisodeState,
    Parameters,
    SimState,
)
from flockopt.envs.scenarios import layout as layouts
from flockopt.envs.scenarios import splines
from flockopt.envs.scenarios.layout import Layout
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.sensing.estimation import estimator_gains
from flockopt.team import BEACON_FLOATS, CONTROL_RATE, VELOCITY_ACTIONS, beacon_period


def _triple(values: Array) -> tuple[float, float, float]:
    return (float(values[0]), float(values[1]), float(values[2]))


def _parameters(scenario: Scenario, sample: Layout) -> Parameters:
    drones = scenario.drones
    conditions = scenario.conditions
    fence = layouts.geofence(scenario)
    low, high = (np.full(3, -math.inf), np.full(3, math.inf)) if fence is None else fence
    return Parameters(
        airframes=len(drones.listed("airframe")),
        firmware=drones.autopilot == "firmware",
        commands_velocity=drones.action in VELOCITY_ACTIONS,
        variation=drones.variation,
        radius=drones.radius,
        planar=scenario.planar,
        listed_solids=len(sample.obstacles) + len(layouts.target_bodies(scenario)),
        tells=NOTHING if drones.range_sensor else NEAREST_SHAPES if is_plain(scenario, sample) else SURFACE_POINTS,
        search_range=float(drones.each("sensing_range", scenario.num_drones).max(initial=1.0)) + drones.radius,
        view_range=max(drones.listed("target_range" if drones.target_range else "sensing_range")),
        hands_out_targets=scenario.task.prototype.hands_out_targets,
        shared_targets=scenario.task.in_formation and bool(drones.target_range),
        link_range=scenario.network.range or 0.0,
        loss=scenario.network.loss,
        position_noise=conditions.position_noise,
        position_bias=conditions.position_bias,
        velocity_noise=conditions.velocity_noise,
        target_noise=conditions.target_noise,
        obstacle_noise=conditions.obstacle_noise,
        occlusion=conditions.occlusion,
        detection=conditions.detection,
        wall_loss=scenario.network.wall_loss,
        latency=conditions.latency * CONTROL_RATE,
        beacon_period=1 if scenario.network.silent else beacon_period(scenario.network.byte_rate, CONTROL_DT),
        silent=scenario.network.silent,
        wind=_triple(layouts.points([conditions.wind], 0.0)[0]),
        gust=conditions.gust,
        drag=conditions.has_drag,
        ground_effect=conditions.ground_effect,
        downwash=conditions.downwash,
        fence_low=_triple(low),
        fence_high=_triple(high),
    )


def _airframes(scenario: Scenario) -> Array:
    """`SimState.airframe`."""
    conditions = scenario.conditions
    rows = []
    for airframe in scenario.drones.quadrotors:
        fitted = hover_drag(airframe)
        rate = (conditions.drag_rate or fitted) * conditions.has_drag
        in_air = airframe._replace(drag=rate / fitted, ignored_drag=rate * conditions.estimator_ignores_drag)
        rows.append(np.hstack(in_air))
    return np.resize(rows, (scenario.num_drones, len(rows[0])))


def allocate(scenario: Scenario, sample: Layout, worlds: int) -> tuple[SimState, EpisodeState]:
    """Room for `worlds` layouts shaped like `sample`."""
    n = scenario.num_drones
    m = len(sample.obstacles)
    first, knots, pieces = splines.pack(sample.paths())
    graph = scenario.graph()
    network = scenario.network
    senders = graph.slots(2)[0] if graph else np.full((n, network.max_links), -1)
    outages = [(*(o.link or (o.drone, -1)), o.start, o.end or math.inf) for o in network.outages]

    conditions = scenario.conditions
    targets = len(first) - m - 2
    estimated = conditions.target_velocity == "estimated"

    scene, solid_of = make_scene(scenario, sample, worlds)

    def zeros(*shape: int, dtype: DTypeLike = float) -> Array:
        return np.zeros((worlds, *shape), dtype)

    sim = SimState(
        params=_parameters(scenario, sample),
        airframe=_airframes(scenario),
        radius=scenario.drones.each("radius", n),
        max_speed=scenario.drones.each("max_speed", n),
        sensing_range=scenario.drones.each("sensing_range", n),
        target_range=scenario.drones.each("target_range", n),
        step=zeros(dtype=np.int64),
        key=zeros(dtype=np.int64),
        body=zeros(n, 13),
        build=zeros(n, 3),
        may_land=zeros(n, dtype=bool),
        thrust=zeros(n, 4),
        onboard=zeros(n, FIRMWARE_END if scenario.drones.autopilot == "firmware" else YAW + 1),
        command=zeros(n, 3),
        wrench=zeros(n, 6),
        scene=scene,
        near=zeros(n, NEIGHBOR_SLOTS + OBSTACLE_SLOTS, dtype=np.int32),
        near_gap=zeros(n, NEIGHBOR_SLOTS + OBSTACLE_SLOTS),
        calm=zeros(dtype=bool),
        clearance=zeros(n),
        touching=zeros(n, 4, dtype=np.int32),
        hits=zeros(n, dtype=np.int32),
        collisions=zeros(dtype=np.int64),
        contact_log=zeros(LOGGED_CONTACTS, 3),
    )
    episode = EpisodeState(
        first=first,
        knots=zeros(*knots.shape),
        pieces=zeros(*pieces.shape),
        current=np.zeros((len(first) - 1, worlds), PIECE),
        target=zeros(targets, 6),
        target_path=zeros(targets, 6),
        moved_at=zeros(targets, dtype=np.int64),
        present=zeros(targets, dtype=bool),
        solid_of=solid_of,
        upkeep=zeros(2),
        estimate=zeros(targets * estimated, AGE + 1),
        estimator_gains=estimator_gains(conditions.target_noise) if estimated else np.zeros((0, 4)),
        pending=zeros(int(conditions.latency * CONTROL_RATE) + 2 if conditions.latency else 0, n, 4),
        guide=zeros(6),
        start=zeros(n, 3),
        anchor=zeros(n, 3),
        offset=zeros(n, 3),
        weight=np.resize(np.array(scenario.drones.weights or (1.0,), float), n),
        active=zeros(n, dtype=bool),
        enabled=zeros(n, dtype=bool),
        outages=np.array(outages, float).reshape(-1, 4),
        graph=senders.astype(np.int32),
        links=zeros(*senders.shape, dtype=np.int32),
        link_loss=zeros(*senders.shape),
        beacons=zeros(round(network.delay * CONTROL_RATE) + 1, n, BEACON_FLOATS),
        heard=zeros(*senders.shape, SENDER + 1),
        goal=zeros(n, 3),
        counted=zeros(n, dtype=bool),
        places=zeros(n, 3),
        task_reward=zeros(n),
        slot_error=zeros(n),
        terms=zeros(n, len(REWARD_TERMS)),
        scores=zeros(len(SCORES) + len(REWARD_TERMS)),
    )
    return sim, episode


def place(sim: SimState, episode: EpisodeState, w: int, layout: Layout, key: int) -> None:
    """Put world `w` at time 0 of `layout`, with the drones hovering or at rest on the floor."""
    sim.key[w] = key
    for cleared in (sim.step, sim.body, sim.command, sim.hits, sim.collisions, episode.pending):
        cleared[w] = 0
    sim.touching[w] = episode.links[w] = episode.heard[w] = -1
    episode.moved_at[w] = -1
    episode.present[w] = episode.enabled[w] = True
    episode.estimate[w] = 0
    sim.body[w, :, :3] = layout.start
    trim(sim, w, layouts.START_GAP - 1e-9)
    episode.start[w] = episode.anchor[w] = episode.places[w] = sim.body[w, :, :3]
    sim.clearance[w] = math.inf
    place_obstacles(sim.scene, w, layout)
    episode.upkeep[w] = 0.0
    episode.offset[w] = layout.offset
