"""One round of `KKTFlow`, compiled."""

from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import clamp, inlined, kernel
from flockopt.optim.problems.quadratic import inner


class Iterate(NamedTuple):
    """d variables and c multipliers for each agent."""

    message: Array
    motion: Array  # (M, d + c) the last step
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


@kernel
def descend(
    qp: Any, values: Array, heard: Array, size: float, momentum: float, saturation: float, iterate: Iterate
) -> None:
    """`qp` is a `QPLocal`. A `saturation` of zero means the plain sign."""
    message, motion, inactive, scale, phase = iterate
    own_cost, link_cost, linear, bound = qp.own_cost, qp.link_cost, qp.linear, qp.bound
    own_rows, link_rows, their_rows = qp.own_rows, qp.link_rows, qp.their_rows
    dim, width = linear.shape[1], motion.shape[1]
    for i in range(len(message)):
        own, inbox, known = message[i, 0], values[i], heard[i]
        if not phase[i]:  # states have arrived: form the residuals
            for k in range(width):
                if k < dim:
                    residual = _product(own_cost[i], link_cost[i], k, own, inbox, known, 0) + linear[i, k]
                    residual -= _transposed(own_rows[i], their_rows[i], k, own, inbox, known, dim)
                else:
                    residual = _product(own_rows[i], link_rows[i], k - dim, own, inbox, known, 0) - bound[i, k - dim]
                residual *= scale[i, k]
                active = k < dim or residual <= own[k] / scale[i, k]
                residual = residual if active else own[k] / scale[i, k]
                signal = scale[i, k] * (clamp(residual, -saturation, saturation) if saturation else np.sign(residual))
                own[width + k], inactive[i, k] = (signal, 0.0) if active else (0.0, signal)
        else:  # residuals have arrived: move
            for k in range(width):
                if k < dim:
                    slope = _product(own_cost[i], link_cost[i], k, own, inbox, known, width)
                    slope += _transposed(own_rows[i], their_rows[i], k, own, inbox, known, width + dim)
                else:
                    slope = -_product(own_rows[i], link_rows[i], k - dim, own, inbox, known, width)
                motion[i, k] = momentum * motion[i, k] - size * (scale[i, k] ** 2 * slope + inactive[i, k])
                own[k] += motion[i, k]
        phase[i] = not phase[i]


@inlined
def _squared(link_rows: Array, row: int) -> float:
    total = 0.0
    for slot in range(len(link_rows)):
        total += inner(link_rows[slot, row], link_rows[slot, row])
    return total


@kernel
def slide(
    qp: Any, values: Array, heard: Array, size: float, momentum: float, dual_step: float, iterate: Iterate
) -> None:
    dim = qp.linear.shape[1]
    for i, message in enumerate(iterate.message):
        x, move, multipliers = message[0, :dim], iterate.motion[i, :dim], iterate.kept[i, dim:]
        for a in range(dim):
            slope = _product(qp.own_cost[i], qp.link_cost[i], a, x, values[i], heard[i], 0) + qp.linear[i, a]
            for slot in range(heard.shape[1] if dual_step else 0):
                slope -= values[i, slot, dim + a] if heard[i, slot] else 0.0
                message[slot, dim + a] = 0.0
            move[a] = momentum * move[a] - size * slope
        for k, row in enumerate(qp.own_rows[i]):
            reach = _squared(qp.link_rows[i], k)
            if reach > 0:
                value = inner(row, x)
                for slot in range(heard.shape[1]):  # a neighbour that has not spoken is taken to be here
                    for a in range(dim):
                        value += qp.link_rows[i, slot, k, a] * (values[i, slot, a] if heard[i, slot] else x[a])
                for a in range(dim):  # the push that the neighbours feel in this round
                    move[a] += size * multipliers[k] * row[a]
                rise = dual_step * (qp.bound[i, k] - value) / (reach + inner(row, row))
                multipliers[k] = max(multipliers[k] + rise, 0.0)
                for slot in range(heard.shape[1]):
                    for a in range(dim):
                        message[slot, dim + a] += multipliers[k] * qp.link_rows[i, slot, k, a]
        for k, row in enumerate(qp.own_rows[i]):
            if _squared(qp.link_rows[i], k) == 0:
                push = max(qp.bound[i, k] - inner(row, x) - inner(row, move), 0.0) / max(inner(row, row), 1e-300)
                multipliers[k] = push / size
                for a in range(dim):
                    move[a] += push * row[a]
        for a in range(dim):
            moved = x[a] + move[a]
            for slot in range(len(message)):
                message[slot, a] = moved
