"""Writing a rollout as a table, and as Crazyswarm trajectories."""

from pathlib import Path

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights import polynomials
from flockopt.bench.flights.rollout import Rollout
from flockopt.errors import InputError
from flockopt.files import atomic, check_writable
from flockopt.geometry import distances
from flockopt.team import DRONE_RADIUS, SHAPES

CSV_FORMAT = 1
MAX_DEVIATION = 0.05  # m
_VECTORS = {"position": "", "velocity": "v", "action": "action_", "optimal_position": "optimal_"}
_PIECE_HEADER = ",".join(["duration", *(f"{axis}^{k}" for axis in ("x", "y", "z", "yaw") for k in range(8))])


def export_csv(rollout: Rollout, path: str | Path) -> None:
    """One row for each drone and control step."""
    steps, size, _ = rollout["position"].shape
    lead = [np.full(steps * size, CSV_FORMAT), np.repeat(rollout["time"], size), np.tile(np.arange(size), steps)]
    table = np.column_stack([*lead, *(rollout[key].reshape(-1, 3) for key in _VECTORS), rollout["active"].ravel()])
    header = ["format", "time", "drone", *(prefix + axis for prefix in _VECTORS.values() for axis in "xyz"), "active"]
    _write_table(path, table, ",".join(header))


def export_crazyswarm(
    rollout: Rollout, folder: str | Path, start: float = 0.0, end: float | None = None
) -> dict[str, float]:
    """Write `drone_<i>.csv` for each drone, for the flight from `start` to `end`, in absolute positions.

    Writes nothing and raises if the pieces that fit the onboard memory stray over 5 cm from the
    flown path, or would touch another drone or an obstacle. Returns the fit's figures.
    """
    time = np.concatenate([[0.0], rollout["time"]])
    flown = np.concatenate([np.array([rollout.scenario.drones.start]), rollout["position"]])
    window = (time >= start) & (time <= (np.inf if end is None else end))
    if window.sum() < 3:
        raise InputError(f"there is too little flight between --start and --end; this rollout lasts {time[-1]:.2f} s")
    for contact in rollout.contacts:
        if time[window][0] <= contact.time <= time[window][-1] + 1e-9:
            raise InputError(
                f"cannot export trajectories that keep the drones clear: {contact}; export a part with --end"
            )
    paths = [check_writable(Path(folder) / f"drone_{i}.csv") for i in range(flown.shape[1])]
    obstacles = np.concatenate([rollout["obstacle_position"][:1], rollout["obstacle_position"]])[window]
    time, flown = time[window], flown[window]
    pieces = [polynomials.fit(time - time[0], path) for path in flown.swapaxes(0, 1)]
    planned = np.stack([polynomials.evaluate(own, time - time[0]) for own in pieces], axis=1)

    def refuse(problem: str, step: int) -> InputError:
        return InputError(
            f"with the {polynomials.MOST_PIECES} pieces that fit a Crazyflie's memory, "
            f"{problem} at t = {time[step]:.1f} s; "
            "export a shorter part with --start and --end"
        )

    deviation = np.linalg.norm(planned - flown, axis=2)
    step, drone = np.unravel_index(deviation.argmax(), deviation.shape)
    if deviation.max() > MAX_DEVIATION:
        raise refuse(f"drone {drone} strays {100 * deviation.max():.1f} cm from its path (the limit is 5)", int(step))
    clearance, closest, partners = min(_gaps(rollout, planned, obstacles))
    if clearance <= 0:
        raise refuse(f"{partners} would touch", closest)
    for path, own in zip(paths, pieces, strict=True):
        _write_table(path, np.pad(own, ((0, 0), (0, 8))), _PIECE_HEADER)
    return {"pieces": max(map(len, pieces)), "deviation": float(deviation.max()), "clearance": clearance}


def _gaps(rollout: Rollout, planned: Array, obstacles: Array) -> list[tuple[float, int, str]]:
    """The least gap of each drone to the floor, to later drones and to each obstacle: size, step, and who."""
    gaps = []
    for i, path in enumerate(planned.swapaxes(0, 1)):
        series = {"the floor": path[:, 2].copy()}
        if i + 1 < planned.shape[1]:
            apart = np.linalg.norm(planned[:, i + 1 :] - path[:, None], axis=2)
            nearest = int(apart.min(axis=0).argmin())
            series[f"drone {i + 1 + nearest}"] = apart[:, nearest] - DRONE_RADIUS
        for k, obstacle in enumerate(rollout.scenario.obstacles):
            half_size = np.divide(obstacle.size, 2) if obstacle.size else np.full(3, obstacle.radius)
            series[f"obstacle {k}"] = np.empty(len(path))
            distances(SHAPES.index(obstacle.shape), half_size, path - obstacles[:, k], series[f"obstacle {k}"])
        gaps += [
            (float(d.min()) - DRONE_RADIUS, int(d.argmin()), f"drone {i} and {name}") for name, d in series.items()
        ]
    return gaps


def _write_table(path: str | Path, table: Array, header: str) -> None:
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        np.savetxt(file, table, fmt="%.9g", delimiter=",", header=header, comments="")
