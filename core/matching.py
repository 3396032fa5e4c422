"""The linear assignment problem, for kernels, which cannot call scipy.

Internal: shared by flockopt's packages.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import by_address, inlined, subroutine


@by_address
class Matcher(NamedTuple):
    """Scratch space for problems with at most `size` rows and columns. Fill in `cost`, and call `match`."""

    cost: Array  # (size, size)
    row_price: Array
    column_price: Array
    distance: Array  # of each column, in the search for an augmenting path
    came_from: Array  # the row before each column on that path
    reached: Array
    row_of: Array  # the result: each column's row, or -1
    column_of: Array  # and each row's column, or -1

    @classmethod
    def empty(cls, size: int) -> Self:
        row_price, column_price, distance = np.zeros((3, size))
        came_from, reached, row_of, column_of = np.zeros((4, size), np.int64)
        return cls(np.zeros((size, size)), row_price, column_price, distance, came_from, reached, row_of, column_of)


@subroutine
def match(matcher: Matcher, rows: int, columns: int) -> None:
    """Pair min(`rows`, `columns`) rows and columns at the least total cost, which must be finite.

    The method is the Hungarian one by shortest augmenting paths (Jonker and Volgenant). `cost` is used up.
    """
    flipped = rows > columns
    if flipped:
        _transpose(matcher.cost, rows)
        rows, columns = columns, rows
    for k in range(columns):
        matcher.row_price[k] = matcher.column_price[k] = 0.0
        matcher.row_of[k] = matcher.column_of[k] = -1
    for row in range(rows):
        _augment(matcher, row, _find_path(matcher, row, columns), columns)
    if flipped:
        for k in range(columns):
            matcher.row_of[k], matcher.column_of[k] = matcher.column_of[k], matcher.row_of[k]


@inlined
def _transpose(cost: Array, size: int) -> None:
    for a in range(size):
        for b in range(a):
            cost[a, b], cost[b, a] = cost[b, a], cost[a, b]


@inlined
def _find_path(matcher: Matcher, first: int, columns: int) -> int:
    """Dijkstra's search on reduced costs, from row `first` to the nearest free column, which it returns."""
    for column in range(columns):
        matcher.distance[column] = math.inf
        matcher.reached[column] = 0
    row = first
    base = 0.0
    while True:
        nearest = -1
        for column in range(columns):
            if matcher.reached[column]:
                continue
            through = base + matcher.cost[row, column] - matcher.row_price[row] - matcher.column_price[column]
            if not through >= matcher.distance[column]:
                matcher.distance[column] = through
                matcher.came_from[column] = row
            if nearest < 0 or matcher.distance[column] < matcher.distance[nearest]:
                nearest = column
        matcher.reached[nearest] = 1
        if matcher.row_of[nearest] < 0:
            return nearest
        row = matcher.row_of[nearest]
        base = matcher.distance[nearest]


@inlined
def _augment(matcher: Matcher, first: int, last: int, columns: int) -> None:
    length = matcher.distance[last]
    matcher.row_price[first] += length
    for column in range(columns):
        if matcher.reached[column] and column != last:
            matcher.row_price[matcher.row_of[column]] += length - matcher.distance[column]
            matcher.column_price[column] -= length - matcher.distance[column]
    column = last
    while column >= 0:
        row = matcher.came_from[column]
        matcher.row_of[column] = row
        matcher.column_of[row], column = column, matcher.column_of[row]
