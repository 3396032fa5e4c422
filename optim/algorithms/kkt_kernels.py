"""One round of `KKTFlow`, compiled."""

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import clamp, inlined, kernel
from flockopt.optim.problems.quadratic import inner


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
    own_cost: Array,
    link_cost: Array,
    linear: Array,
    own_rows: Array,
    link_rows: Array,
    their_rows: Array,
    bound: Array,
    values: Array,
    heard: Array,
    law: tuple[float, float, bool],
    scale: Array,
    phase: Array,
    message: Array,
    motion: Array,
    inactive: Array,
) -> None:
    size, momentum, printed = law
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
                signal = scale[i, k] * (np.sign(residual) if printed else clamp(residual, -1.0, 1.0))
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


@kernel
def slide(
    own_cost: Array,
    link_cost: Array,
    linear: Array,
    own_rows: Array,
    bound: Array,
    values: Array,
    heard: Array,
    size: float,
    momentum: float,
    message: Array,
    motion: Array,
    multipliers: Array,
) -> None:
    dim = linear.shape[1]
    for i in range(len(message)):
        x, move = message[i, 0], motion[i, :dim]
        for a in range(dim):
            move[a] = momentum * move[a] - size * (
                _product(own_cost[i], link_cost[i], a, x, values[i], heard[i], 0) + linear[i, a]
            )
        for k, row in enumerate(own_rows[i]):
            push = max(bound[i, k] - inner(row, x) - inner(row, move), 0.0) / max(inner(row, row), 1e-300)
            multipliers[i, dim + k] = push / size
            for a in range(dim):
                move[a] += push * row[a]
        for a in range(dim):
            x[a] += move[a]
