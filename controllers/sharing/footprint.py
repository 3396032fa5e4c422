"""Refusing a team whose tables would not fit into memory. Each drone keeps a record of every drone and every target."""

from flockopt import optim
from flockopt.memory import require_free
from flockopt.team import Team


def require_room(team: Team, rows: int, bytes_per_row: float) -> None:
    """The figure covers a controller's arrays and the largest that a step makes on the way."""
    worlds = f" in {rows // team.num_drones:,} worlds" if rows > team.num_drones else ""
    what = f"this controller, for {team.num_drones:,} drones and {team.num_targets:,} targets{worlds},"
    require_free(rows * bytes_per_row, what, "fly fewer at once, or use 'direct'")


def method_bytes(team: Team, method: optim.Algorithm, width: int) -> float:
    """For one row of a consensus method on so many numbers: its variables, its links, and any matrices."""
    in_transit = 1 + team.rounds * team.delay / team.dt
    has_matrices = not isinstance(method, optim.ADMM) and not method.synchronous
    return 8 * width * (16 + team.max_links * (6 + 2 * in_transit) + 6 * width * has_matrices)
