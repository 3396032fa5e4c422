"""Flying drones side by side in the processor's vector lanes, when nothing can touch them.

A block holds each quantity of up to `WIDTH` drones contiguously, at offsets known to the compiler.
The arithmetic is that of the one-by-one path, so the results are the same to the bit. It comes in
several short loops, since a processor overlaps their turns better than those of one long loop.
"""

from flockopt.arrays import Array
from flockopt.envs.physics.autopilot import Build, Onboard, drive, observe, velocity_loop
from flockopt.envs.physics.forces import wind_at, with_air
from flockopt.envs.physics.rigid import Rigid, body_axes, rigid_step
from flockopt.envs.records import QUATERNION, SPIN, SUBSTEPS, VELOCITY, Airframe, Parameters, SimState
from flockopt.kernel import ZERO, Quad, Vec, inlined

WIDTH = 64
_THRUST, _DISTURBANCE, _PREDICTED, _COMMAND, _BUILD, _WIND = 13, 17, 20, 23, 26, 29  # rows after the body's
_WANTED = 32
_FORCE = 35
_TORQUE = 38
_END = 41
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
def _steer(airframe: Airframe, block: Array, count: int) -> None:
    for i in range(count):
        onboard = Onboard(_get4(block, _THRUST, i), _get(block, _DISTURBANCE, i), _get(block, _PREDICTED, i))
        _put(block, _DISTURBANCE, i, observe(_get(block, VELOCITY, i), onboard))
    for i in range(count):
        velocity = _get(block, VELOCITY, i)
        command = _get(block, _COMMAND, i)
        _put(block, _WANTED, i, velocity_loop(airframe, velocity, command, _get(block, _DISTURBANCE, i)))


@inlined
def _drive(airframe: Airframe, block: Array, count: int) -> None:
    for i in range(count):
        state = _rigid(block, i)
        build = Build(*_get(block, _BUILD, i))
        wanted = _get(block, _WANTED, i)
        axes = body_axes(state.orientation)
        thrust = _get4(block, _THRUST, i)
        thrust, predicted, force, torque = drive(airframe, build, state, axes, wanted, thrust)
        _put4(block, _THRUST, i, thrust)
        _put(block, _PREDICTED, i, predicted)
        _put(block, _FORCE, i, force)
        _put(block, _TORQUE, i, torque)


@inlined
def _add_air(params: Parameters, block: Array, count: int) -> None:
    for i in range(count):
        state = _rigid(block, i)
        force = _get(block, _FORCE, i)
        wind = _get(block, _WIND, i)
        force = with_air(params, state, body_axes(state.orientation), _get4(block, _THRUST, i), force, wind)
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
        _copy(sim.thrust[w, i], block, _THRUST, _DISTURBANCE, lane, back)
        _copy(sim.observer[w, i], block, _DISTURBANCE, _COMMAND, lane, back)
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
    """One control step for the first `count` (world, drone) pairs of `riders`."""
    _transfer(sim, riders, count, block, False)
    for substep in range(SUBSTEPS):
        _steer(sim.params.airframe, block, count)
        _drive(sim.params.airframe, block, count)
        if sim.params.drag or sim.params.ground_effect:
            _blow(sim, riders, count, block, substep)
            _add_air(sim.params, block, count)
        _move(sim.params.airframe.inertia, block, count)
    _transfer(sim, riders, count, block, True)
