"""One round of `KKTFlow`, compiled."""

from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import clamp, inlined, kernel
from flockopt.optim.problems.active_set import inner


class Iterate(NamedTuple):
    """d variables and c multipliers for each agent."""

    message: Array
    motion: Array  # (M, d + c) the last step; in the sliding form, after x's, each coupled row's push
    kept: Array  # (M, d + c) what is not sent: the slack rows' signals, or in the sliding form the multipliers
    scale: Array  # (M, d + c)
    phase: Array  # (M,) whether the coming round brings residuals


@inlined
def _product(own_block: Array, link_blocks: Array, row: int, own: Array, values: Array, heard: Array, at: int) -> float:
    """One row of a block-sparse matrix times the vector found in the messages from column `at` on."""
    total = inner(own_block[row], own[at:])
    for slot in range(len(heard)):
        if heard[slot]:
            total += inner(link_blocks[slot, row], values[slot, at:])
    return total


@inlined
def _transposed(own_rows: Array, their_rows: Array, a: int, own: Array, values: Array, heard: Array, at: int) -> float:
    """Entry `a` of A' times the vector found in the messages from column `at` on."""
    total = inner(own_rows[:, a], own[at:])
    for slot in range(len(heard)):
        if heard[slot]:
            total += inner(their_rows[slot, :, a], values[slot, at:])
    return total


@inlined
def _form_residuals(qp: Any, i: int, inbox: Array, heard: Array, saturation: float, iterate: Iterate) -> None:
    """Agent i's residuals, clipped, from the states that have arrived. Those of slack rows are kept, not sent."""
    own = iterate.message[i, 0]
    dim = qp.linear.shape[1]
    width = iterate.motion.shape[1]
    for k in range(width):
        scale = iterate.scale[i, k]
        if k < dim:
            residual = _product(qp.own_cost[i], qp.link_cost[i], k, own, inbox, heard, 0) + qp.linear[i, k]
            residual -= _transposed(qp.own_rows[i], qp.their_rows[i], k, own, inbox, heard, dim)
        else:
            residual = _product(qp.own_rows[i], qp.link_rows[i], k - dim, own, inbox, heard, 0) - qp.bound[i, k - dim]
        residual *= scale
        active = k < dim or residual <= own[k] / scale
        if not active:
            residual = own[k] / scale
        signal = scale * (clamp(residual, -saturation, saturation) if saturation else np.sign(residual))
        own[width + k] = signal if active else 0.0
        iterate.kept[i, k] = 0.0 if active else signal


@inlined
def _move(qp: Any, i: int, inbox: Array, heard: Array, size: float, momentum: float, iterate: Iterate) -> None:
    """Agent i's step, from the residuals that have arrived."""
    own = iterate.message[i, 0]
    motion = iterate.motion[i]
    dim = qp.linear.shape[1]
    width = len(motion)
    for k in range(width):
        if k < dim:
            slope = _product(qp.own_cost[i], qp.link_cost[i], k, own, inbox, heard, width)
            slope += _transposed(qp.own_rows[i], qp.their_rows[i], k, own, inbox, heard, width + dim)
        else:
            slope = -_product(qp.own_rows[i], qp.link_rows[i], k - dim, own, inbox, heard, width)
        motion[k] = momentum * motion[k] - size * (iterate.scale[i, k] ** 2 * slope + iterate.kept[i, k])
        own[k] += motion[k]


@kernel
def descend(
    qp: Any, values: Array, heard: Array, size: float, momentum: float, saturation: float, iterate: Iterate
) -> None:
    """`qp` is a `QPBlocks`. A `saturation` of zero means the plain sign."""
    for i in range(len(iterate.message)):
        if iterate.phase[i]:
            _move(qp, i, values[i], heard[i], size, momentum, iterate)
        else:
            _form_residuals(qp, i, values[i], heard[i], saturation, iterate)
        iterate.phase[i] = not iterate.phase[i]


@inlined
def _squared(link_rows: Array, row: int) -> float:
    total = 0.0
    for slot in range(len(link_rows)):
        total += inner(link_rows[slot, row], link_rows[slot, row])
    return total


@inlined
def _row_value(row: Array, link_rows: Array, k: int, x: Array, inbox: Array, heard: Array) -> float:
    """Row k of A times the points. A neighbour that has not spoken is taken to be at `x`."""
    value = inner(row, x)
    for slot in range(len(heard)):
        for a in range(len(x)):
            value += link_rows[slot, k, a] * (inbox[slot, a] if heard[slot] else x[a])
    return value


@inlined
def _raise_multipliers(
    qp: Any, i: int, inbox: Array, heard: Array, size: float, dual: tuple[float, float], iterate: Iterate
) -> None:
    """Agent i's rows that couple it with neighbours: feel their push, and write the next into the message."""
    dim = qp.linear.shape[1]
    message = iterate.message[i]
    multipliers = iterate.kept[i, dim:]
    pushes = iterate.motion[i, dim:]
    dual_step, lead = dual
    for k, row in enumerate(qp.own_rows[i]):
        reach = _squared(qp.link_rows[i], k)
        if reach == 0:
            continue
        for a in range(dim):  # the push that the neighbours feel in this round
            iterate.motion[i, a] += size * pushes[k] * row[a]
        value = _row_value(row, qp.link_rows[i], k, message[0, :dim], inbox, heard)
        rise = dual_step * (qp.bound[i, k] - value) / (reach + inner(row, row))
        multipliers[k] = max(multipliers[k] + rise, 0.0)
        pushes[k] = max(multipliers[k] + lead * rise, 0.0)
        for slot in range(len(heard)):
            for a in range(dim):
                message[slot, dim + a] += pushes[k] * qp.link_rows[i, slot, k, a]


@inlined
def _project(qp: Any, i: int, x: Array, size: float, move: Array, multipliers: Array) -> None:
    """Shorten `move` to keep within the rows that bound agent i alone."""
    for k, row in enumerate(qp.own_rows[i]):
        if _squared(qp.link_rows[i], k) == 0:
            push = max(qp.bound[i, k] - inner(row, x) - inner(row, move), 0.0) / max(inner(row, row), 1e-300)
            multipliers[k] = push / size
            for a in range(len(x)):
                move[a] += push * row[a]


@kernel
def slide(
    qp: Any, values: Array, heard: Array, size: float, momentum: float, dual: tuple[float, float], iterate: Iterate
) -> None:
    """A projected heavy-ball step. With a `dual` step and lead, a message also carries coupled rows' push."""
    dim = qp.linear.shape[1]
    for i, message in enumerate(iterate.message):
        x = message[0, :dim]
        move = iterate.motion[i, :dim]
        for a in range(dim):
            slope = _product(qp.own_cost[i], qp.link_cost[i], a, x, values[i], heard[i], 0) + qp.linear[i, a]
            if dual[0]:
                for slot in range(heard.shape[1]):
                    if heard[i, slot]:
                        slope -= values[i, slot, dim + a]
                    message[slot, dim + a] = 0.0
            move[a] = momentum * move[a] - size * slope
        _raise_multipliers(qp, i, values[i], heard[i], size, dual, iterate)
        _project(qp, i, x, size, move, iterate.kept[i, dim:])
        for a in range(dim):
            moved = x[a] + move[a]
            for slot in range(len(message)):
                message[slot, a] = moved
