"""Flying drones side by side in the processor's vector lanes, when nothing can touch them.

A block holds each quantity of up to `WIDTH` drones contiguously, at offsets known to the compiler.
The arithmetic is that of the one-by-one path, so the results are the same to the bit.
"""

from flockopt.arrays import Array
from flockopt.envs.batch.records import QUATERNION, SPIN, SUBSTEPS, VELOCITY, SimState
from flockopt.envs.physics.airframe import body_axes
from flockopt.envs.physics.autopilot import drive
from flockopt.envs.physics.rigid import rigid_step
from flockopt.kernel import Quad, Vec, inlined

WIDTH = 64
_THRUST, _DISTURBANCE, _PREDICTED, _COMMAND, _END = 13, 17, 20, 23, 26  # rows, after those of the body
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
def _step(block: Array, count: int) -> None:
    for i in range(count):
        state = (_get(block, 0, i), _get4(block, QUATERNION, i), _get(block, VELOCITY, i), _get(block, SPIN, i))
        onboard = (_get4(block, _THRUST, i), _get(block, _DISTURBANCE, i), _get(block, _PREDICTED, i))
        axes = body_axes(state[1])
        onboard, force, torque = drive(axes, state[2], state[3], _get(block, _COMMAND, i), onboard)
        state = rigid_step(state, axes, force, torque)
        _put(block, 0, i, state[0])
        _put4(block, QUATERNION, i, state[1])
        _put(block, VELOCITY, i, state[2])
        _put(block, SPIN, i, state[3])
        _put4(block, _THRUST, i, onboard[0])
        _put(block, _DISTURBANCE, i, onboard[1])
        _put(block, _PREDICTED, i, onboard[2])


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
        _copy(sim.command[w, i], block, _COMMAND, _END, lane, back)


@inlined
def fly(sim: SimState, riders: Array, count: int, block: Array) -> None:
    """One control step for the first `count` (world, drone) pairs of `riders`."""
    _transfer(sim, riders, count, block, False)
    for _ in range(SUBSTEPS):
        _step(block, count)
    _transfer(sim, riders, count, block, True)
