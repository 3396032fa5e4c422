"""Flying drones side by side in the processor's vector lanes, when nothing can touch them.

A block holds each quantity of up to `WIDTH` drones contiguously, at offsets known to the compiler.
The arithmetic is that of the one-by-one path, so the results are the same to the bit. It comes in
several short loops, since a processor overlaps their turns better than those of one long loop.
"""

from flockopt.arrays import Array
from flockopt.envs.physics.autopilot import Build, Onboard, Setpoint, attitude_loop, drive, observe, velocity_loop
from flockopt.envs.physics.forces import wind_at, with_air
from flockopt.envs.physics.rigid import Rigid, body_axes, rigid_step
from flockopt.envs.records import (
    ENTRY,
    HEADING,
    PREDICTED,
    QUATERNION,
    SETPOINT,
    SPIN,
    SUBSTEPS,
    VELOCITY,
    YAW,
    Airframe,
    SimState,
    load_airframe,
)
from flockopt.kernel import ZERO, Quad, Vec, inlined

WIDTH = 64
_THRUST, _COMMAND, _BUILD, _WIND, _FORCE, _TORQUE, _ONBOARD = 13, 17, 20, 23, 26, 29, 32  # rows after the body's
_DISTURBANCE, _PREDICTED, _SETPOINT = _ONBOARD, _ONBOARD + PREDICTED, _ONBOARD + SETPOINT
_END = _ONBOARD + YAW
SIZE = _END * WIDTH


@inlined
def _get(block: Array, row: int, lane: int) -> Vec:
    return (block[row * WIDTH + lane], block[(row + 1) * WIDTH + lane], block[(row + 2) * WIDTH + lane])


@inlined
def _get4(block: Array, row: int, lane: int) -> Quad:
    x, y, z = _get(block, row, lane)
    return (x, y, z, block[(row + 3) * WIDTH + lane])


@inlined
def _put(block: Array, row: int, lane: int, a: Vec | Quad) -> None:
    block[row * WIDTH + lane] = a[0]
    block[(row + 1) * WIDTH + lane] = a[1]
    block[(row + 2) * WIDTH + lane] = a[2]


@inlined
def _put4(block: Array, row: int, lane: int, a: Quad) -> None:
    _put(block, row, lane, a)
    block[(row + 3) * WIDTH + lane] = a[3]


@inlined
def _rigid(block: Array, lane: int) -> Rigid:
    position = _get(block, 0, lane)
    orientation = _get4(block, QUATERNION, lane)
    return Rigid(position, orientation, _get(block, VELOCITY, lane), _get(block, SPIN, lane))


@inlined
def _setpoint(block: Array, lane: int) -> Setpoint:
    entry = block[(_ONBOARD + ENTRY) * WIDTH + lane]
    return Setpoint(entry, _get4(block, _SETPOINT, lane), _get(block, _ONBOARD + HEADING, lane))


@inlined
def _steer(airframe: Airframe, block: Array, count: int) -> None:
    for i in range(count):
        onboard = Onboard(_get4(block, _THRUST, i), _get(block, _DISTURBANCE, i), _get(block, _PREDICTED, i))
        _put(block, _DISTURBANCE, i, observe(_get(block, VELOCITY, i), onboard))
    for i in range(count):
        command = _get(block, _COMMAND, i)
        wanted = velocity_loop(airframe, _rigid(block, i), command, _get(block, _DISTURBANCE, i), _setpoint(block, i))
        _put4(block, _SETPOINT, i, wanted)


@inlined
def _drive(airframe: Airframe, block: Array, count: int) -> None:
    for i in range(count):
        state = _rigid(block, i)
        build = Build(*_get(block, _BUILD, i))
        axes = body_axes(state.orientation)
        thrust = _get4(block, _THRUST, i)
        demand = attitude_loop(airframe, state, axes, _setpoint(block, i), thrust)
        thrust, predicted, force, torque = drive(airframe, build, state, axes, demand, thrust)
        _put4(block, _THRUST, i, thrust)
        _put(block, _PREDICTED, i, predicted)
        _put(block, _FORCE, i, force)
        _put(block, _TORQUE, i, torque)


@inlined
def _add_air(airframe: Airframe, ground_effect: bool, block: Array, count: int) -> None:
    for i in range(count):
        state = _rigid(block, i)
        force = _get(block, _FORCE, i)
        wind = _get(block, _WIND, i)
        axes = body_axes(state.orientation)
        force = with_air(airframe, ground_effect, state, axes, _get4(block, _THRUST, i), force, wind)
        _put(block, _FORCE, i, force)


@inlined
def _move(inertia: Vec, block: Array, count: int) -> None:
    for i in range(count):
        state = _rigid(block, i)
        force = _get(block, _FORCE, i)
        torque = _get(block, _TORQUE, i)
        mass = Build(*_get(block, _BUILD, i)).mass
        state = rigid_step(mass, inertia, state, body_axes(state.orientation), force, torque)
        _put(block, 0, i, state.position)
        _put4(block, QUATERNION, i, state.orientation)
        _put(block, VELOCITY, i, state.velocity)
        _put(block, SPIN, i, state.spin)


@inlined
def _copy(own: Array, block: Array, first: int, last: int, lane: int, back: bool) -> None:
    for row in range(first, last):
        if back:
            own[row - first] = block[row * WIDTH + lane]
        else:
            block[row * WIDTH + lane] = own[row - first]


@inlined
def _transfer(sim: SimState, riders: Array, count: int, block: Array, back: bool) -> None:
    for lane in range(count):
        w = riders[lane, 0]
        i = riders[lane, 1]
        _copy(sim.body[w, i], block, 0, _THRUST, lane, back)
        _copy(sim.thrust[w, i], block, _THRUST, _COMMAND, lane, back)
        _copy(sim.onboard[w, i], block, _ONBOARD, _SETPOINT if back else _END, lane, back)
        if not back:
            _copy(sim.command[w, i], block, _COMMAND, _BUILD, lane, back)
            _copy(sim.build[w, i], block, _BUILD, _WIND, lane, back)


@inlined
def _blow(sim: SimState, riders: Array, count: int, block: Array, substep: int) -> None:
    world = -1
    wind = ZERO
    for lane in range(count):
        if riders[lane, 0] != world:
            world = riders[lane, 0]
            wind = wind_at(sim, world, substep)
        _put(block, _WIND, lane, wind)


@inlined
def fly(sim: SimState, riders: Array, count: int, block: Array) -> None:
    """One control step for the first `count` (world, drone) pairs of `riders`, which share an airframe."""
    airframe = load_airframe(sim.airframe[riders[0, 1]])
    _transfer(sim, riders, count, block, False)
    for substep in range(SUBSTEPS):
        _steer(airframe, block, count)
        _drive(airframe, block, count)
        if sim.params.drag or sim.params.ground_effect:
            _blow(sim, riders, count, block, substep)
            _add_air(airframe, sim.params.ground_effect, block, count)
        _move(airframe.inertia, block, count)
    _transfer(sim, riders, count, block, True)
