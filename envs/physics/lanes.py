"""Flying drones side by side in the processor's vector lanes, when nothing can touch them.

A block holds each quantity of up to `WIDTH` drones contiguously, at offsets known to the compiler.
The arithmetic is that of the one-by-one path, so the results are the same to the bit.
"""

from flockopt.arrays import Array
from flockopt.envs.batch.records import QUATERNION, SPIN, SUBSTEPS, VELOCITY, Parameters, SimState
from flockopt.envs.physics.autopilot import Build, Onboard, drive
from flockopt.envs.physics.forces import wind_at, with_air
from flockopt.envs.physics.rigid import Rigid, body_axes, rigid_step
from flockopt.kernel import ZERO, Quad, Vec, inlined

WIDTH = 64
_THRUST, _DISTURBANCE, _PREDICTED, _COMMAND, _BUILD, _WIND, _END = 13, 17, 20, 23, 26, 29, 32  # rows after the body's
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
    block[row * WIDTH + lane], block[(row + 1) * WIDTH + lane], block[(row + 2) * WIDTH + lane] = a[0], a[1], a[2]


@inlined
def _put4(block: Array, row: int, lane: int, a: Quad) -> None:
    _put(block, row, lane, a)
    block[(row + 3) * WIDTH + lane] = a[3]


@inlined
def _step(params: Parameters, block: Array, count: int, air: bool) -> None:
    airframe = params.airframe
    for i in range(count):
        state = Rigid(_get(block, 0, i), _get4(block, QUATERNION, i), _get(block, VELOCITY, i), _get(block, SPIN, i))
        onboard = Onboard(_get4(block, _THRUST, i), _get(block, _DISTURBANCE, i), _get(block, _PREDICTED, i))
        axes, build = body_axes(state.orientation), Build(*_get(block, _BUILD, i))
        onboard, force, torque = drive(airframe, build, state, axes, _get(block, _COMMAND, i), onboard)
        if air:
            force = with_air(params, state, axes, onboard.thrust, force, _get(block, _WIND, i))
        state = rigid_step(build.mass, airframe.inertia, state, axes, force, torque)
        _put(block, 0, i, state.position)
        _put4(block, QUATERNION, i, state.orientation)
        _put(block, VELOCITY, i, state.velocity)
        _put(block, SPIN, i, state.spin)
        _put4(block, _THRUST, i, onboard.thrust)
        _put(block, _DISTURBANCE, i, onboard.disturbance)
        _put(block, _PREDICTED, i, onboard.predicted)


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
        w, i = riders[lane, 0], riders[lane, 1]
        _copy(sim.body[w, i], block, 0, _THRUST, lane, back)
        _copy(sim.thrust[w, i], block, _THRUST, _DISTURBANCE, lane, back)
        _copy(sim.observer[w, i], block, _DISTURBANCE, _COMMAND, lane, back)
        if not back:
            _copy(sim.command[w, i], block, _COMMAND, _BUILD, lane, back)
            _copy(sim.build[w, i], block, _BUILD, _WIND, lane, back)


@inlined
def _blow(sim: SimState, riders: Array, count: int, block: Array, substep: int) -> None:
    world, wind = -1, ZERO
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
        if sim.params.drag or sim.params.ground_effect:  # two loops, so that neither has a branch
            _blow(sim, riders, count, block, substep)
            _step(sim.params, block, count, True)
        else:
            _step(sim.params, block, count, False)
    _transfer(sim, riders, count, block, True)
