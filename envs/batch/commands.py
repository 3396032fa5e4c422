"""Turning a step's action into what each drone's autopilot is told. docs/tasks.md describes the actions."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics.rigid import body_axes
from flockopt.envs.records import (
    ATTITUDE_LOOP,
    CONTROL_DT,
    ENTRY,
    HEADING,
    MOTORS,
    QUATERNION,
    SETPOINT,
    VELOCITY,
    VELOCITY_LOOP,
    YAW,
    YAW_RATE,
    EpisodeState,
    SimState,
    load_airframe,
)
from flockopt.kernel import (
    ZERO,
    Quad,
    Vec,
    clamp,
    inlined,
    kernel,
    limit,
    load,
    load4,
    scale,
    store,
    store4,
    sub,
)
from flockopt.team import MAX_TILT, MAX_YAW_RATE

_HOLD_GAIN = 2.0  # 1/s; of the onboard altitude and position hold
_AT_REST = 0.1  # m/s
_YAW_ACCELERATION = 20.0  # rad/s^2; a quicker change of the yaw rate would saturate the motors, and cost height
_HEADING_LEAD = 1.0  # rad; how far the wanted heading may run ahead of a drone that cannot turn


@inlined
def _delayed(pending: Array, step: int, latency: float, i: int, command: Quad) -> Quad:
    """The command that takes effect now. Where that changes within the step, the mean of the two."""
    if latency == 0:
        return command
    whole = int(latency)
    depth = len(pending)
    store4(pending[step % depth, i], command)
    a, b, c, d = load4(pending[(step - whole) % depth, i])
    e, f, g, h = load4(pending[(step - whole - 1) % depth, i])
    late = latency - whole
    return (a + late * (e - a), b + late * (f - b), c + late * (g - c), d + late * (h - d))


@inlined
def _obeys(episode: EpisodeState, w: int, i: int) -> bool:
    return episode.active[w, i] and episode.enabled[w, i]


@inlined
def _begin_step(sim: SimState, episode: EpisodeState, w: int, i: int, velocity: Vec) -> None:
    """Hand `velocity` to the velocity loop. A drone that has dropped out brakes and holds its position instead.

    It keeps its height, but stays where it comes to rest: flying back would take it into a drone that follows it.
    """
    position = load(sim.body[w, i])
    anchor = episode.anchor[w, i]  # x and y are infinite until it has come to rest
    if _obeys(episode, w, i):
        store(anchor, (np.inf, np.inf, position[2]))
    else:
        vx, vy, _ = load(sim.body[w, i], VELOCITY)
        if anchor[0] == np.inf and math.hypot(vx, vy) < _AT_REST:
            store(anchor, (position[0], position[1], anchor[2]))
        place = (position[0], position[1], anchor[2]) if anchor[0] == np.inf else load(anchor)
        velocity = limit(scale(sub(place, position), _HOLD_GAIN), sim.max_speed[i])
    if sim.params.planar:
        velocity = (velocity[0], velocity[1], _HOLD_GAIN * (episode.start[w, i, 2] - position[2]))
    store(sim.command[w, i], velocity)
    sim.hits[w, i] = 0
    sim.clearance[w, i] = np.inf


@inlined
def _yaw(body: Array) -> float:
    x, y, _ = body_axes(load4(body, QUATERNION))[0]
    return math.atan2(y, x)


@inlined
def _turn(onboard: Array, yaw: float, rate: float) -> None:
    """Move the wanted heading on to the middle of this step. `yaw` is the true one."""
    before = onboard[YAW_RATE]
    rate = before + clamp(rate - before, -_YAW_ACCELERATION * CONTROL_DT, _YAW_ACCELERATION * CONTROL_DT)
    lead = (onboard[YAW] + (before + rate) / 2 * CONTROL_DT - yaw + math.pi) % math.tau - math.pi
    onboard[YAW] = yaw + clamp(lead, -_HEADING_LEAD, _HEADING_LEAD)
    store(onboard, (math.cos(onboard[YAW]), math.sin(onboard[YAW]), rate), HEADING)


@inlined
def _velocity(sim: SimState, episode: EpisodeState, w: int, i: int, action: Array, yaw_rate: float) -> float:
    """Take the first three columns as a velocity. Returns the yaw rate that takes effect with it."""
    x, y, z = load(action)
    z = 0.0 if sim.params.planar else clamp(z, -1e9, 1e9)
    x, y, z = scale(limit((clamp(x, -1e9, 1e9), clamp(y, -1e9, 1e9), z), 1.0), sim.max_speed[i])
    x, y, z, yaw_rate = _delayed(episode.pending[w], sim.step[w], sim.params.latency, i, (x, y, z, yaw_rate))
    _begin_step(sim, episode, w, i, (x, y, z))
    return yaw_rate if _obeys(episode, w, i) else 0.0


@inlined
def _below_velocity(sim: SimState, episode: EpisodeState, w: int, i: int, action: Array, entry: int) -> Quad:
    """The columns that take effect now. The velocity loop flies until the first arrive, and after a drop-out."""
    a, b, c, d = load4(action)
    columns = (clamp(a, -1.0, 1.0), clamp(b, -1.0, 1.0), clamp(c, -1.0, 1.0), clamp(d, -1.0, 1.0))
    columns = _delayed(episode.pending[w], sim.step[w], sim.params.latency, i, columns)
    _begin_step(sim, episode, w, i, ZERO)
    is_obeyed = _obeys(episode, w, i) and sim.step[w] >= sim.params.latency
    sim.onboard[w, i, ENTRY] = entry if is_obeyed else VELOCITY_LOOP
    return columns if is_obeyed else (0.0, 0.0, 0.0, 0.0)


@kernel
def _take_velocity(sim: SimState, episode: EpisodeState, action: Array, worlds: Array) -> None:
    for w in worlds:
        for i in range(action.shape[1]):
            _velocity(sim, episode, w, i, action[w, i], 0.0)


@kernel
def _take_velocity_yaw(sim: SimState, episode: EpisodeState, action: Array, worlds: Array) -> None:
    for w in worlds:
        for i in range(action.shape[1]):
            rate = _velocity(sim, episode, w, i, action[w, i], MAX_YAW_RATE * clamp(action[w, i, 3], -1.0, 1.0))
            _turn(sim.onboard[w, i], _yaw(sim.body[w, i]), rate)


@kernel
def _take_attitude(sim: SimState, episode: EpisodeState, action: Array, worlds: Array) -> None:
    for w in worlds:
        for i in range(action.shape[1]):
            roll, pitch, rate, thrust = _below_velocity(sim, episode, w, i, action[w, i], ATTITUDE_LOOP)
            yaw = _yaw(sim.body[w, i])
            _turn(sim.onboard[w, i], yaw, MAX_YAW_RATE * rate)
            forward = math.sin(MAX_TILT * pitch) * math.cos(MAX_TILT * roll)
            left = -math.sin(MAX_TILT * roll)
            setpoint = (
                forward * math.cos(yaw) - left * math.sin(yaw),
                forward * math.sin(yaw) + left * math.cos(yaw),
                math.cos(MAX_TILT * pitch) * math.cos(MAX_TILT * roll),
                2 * load_airframe(sim.airframe[i]).max_thrust * (1 + thrust),
            )
            store4(sim.onboard[w, i], setpoint, SETPOINT)


@kernel
def _take_rotors(sim: SimState, episode: EpisodeState, action: Array, worlds: Array) -> None:
    for w in worlds:
        for i in range(action.shape[1]):
            a, b, c, d = _below_velocity(sim, episode, w, i, action[w, i], MOTORS)
            half = load_airframe(sim.airframe[i]).max_thrust / 2
            onboard = sim.onboard[w, i]
            store4(onboard, (half * (1 + a), half * (1 + b), half * (1 + c), half * (1 + d)), SETPOINT)
            if onboard[ENTRY] == MOTORS:  # a drone that drops out keeps the heading that it then has
                onboard[YAW] = _yaw(sim.body[w, i])
                _turn(onboard, onboard[YAW], 0.0)


STAGES = {
    "velocity": _take_velocity,
    "velocity-yaw": _take_velocity_yaw,
    "attitude": _take_attitude,
    "rotors": _take_rotors,
}
"""For each of `ACTIONS`, the kernel that takes it. Only the one that a scenario chooses is compiled."""
