"""Writing a rollout as a table, and as Crazyswarm trajectories."""

import math
from pathlib import Path

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights import polynomials
from flockopt.bench.flights.rollout import Rollout
from flockopt.errors import InputError
from flockopt.files import atomic, check_writable
from flockopt.geometry import distances
from flockopt.team import CONTROL_RATE, FLOOR_LEVEL, SHAPES

CSV_FORMAT = 1
MAX_DEVIATION = 0.05  # m
_OVERSPEED = 1.05  # a fit may be this much faster than the flight or its max_speed, whichever is the faster
_VECTORS = {"position": "", "velocity": "v", "action": "action_", "optimal_position": "optimal_"}
_UNITS = {"speed": (1.0, "m/s"), "thrust": (1 / 9.81, "times its weight"), "tilt": (math.degrees(1), "degrees")}
_PIECE_HEADER = ",".join(["duration", *(f"{axis}^{k}" for axis in ("x", "y", "z", "yaw") for k in range(8))])


def export_csv(rollout: Rollout, path: str | Path) -> None:
    """Write `rollout` to `path` as a table, with a row for each drone and control step."""
    steps, size, _ = rollout["position"].shape
    lead = [np.full(steps * size, CSV_FORMAT), np.repeat(rollout["time"], size), np.tile(np.arange(size), steps)]
    table = np.column_stack([*lead, *(rollout[key].reshape(-1, 3) for key in _VECTORS), rollout["active"].ravel()])
    header = ["format", "time", "drone", *(prefix + axis for prefix in _VECTORS.values() for axis in "xyz"), "active"]
    _write_table(path, table, ",".join(header))


def export_crazyswarm(
    rollout: Rollout, folder: str | Path, start: float = 0.0, end: float | None = None
) -> dict[str, float]:
    """Write `drone_<i>.csv` into `folder` for each drone: its flight from `start` to `end` (s), in absolute positions.

    A trajectory begins and ends in the position, velocity and acceleration that were flown. Nothing
    is written, and `InputError` says why, if the pieces that fit the onboard memory stray over 5 cm
    from the flown path, would touch anything, or need more speed, thrust or tilt than the airframe has.

    Returns the most `pieces` of a drone, the `deviation` and `clearance` (m), and the greatest
    `speed` (m/s), `thrust` (times the weight) and `tilt` (degrees).
    """
    time = np.concatenate([[0.0], rollout["time"]])
    motion = _motion(rollout)
    window = (time >= start) & (time <= (np.inf if end is None else end))
    if window.sum() < 3:
        raise InputError(f"there is too little flight between --start and --end; this rollout lasts {time[-1]:.2f} s")
    for contact in rollout.contacts:
        if time[window][0] <= contact.time <= time[window][-1] + 1e-9:
            raise InputError(
                f"cannot export trajectories that keep the drones clear: {contact}; export a part with --end"
            )
    paths = [check_writable(Path(folder) / f"drone_{i}.csv") for i in range(motion.shape[1])]
    obstacles = np.concatenate([rollout["obstacle_position"][:1], rollout["obstacle_position"]])[window]
    time, motion = time[window], motion[window]
    limits = [_limits(rollout, own) for own in motion.swapaxes(0, 1)]
    pieces = [
        polynomials.fit(time - time[0], own[:, 0], own[[0, -1]], limit)
        for own, limit in zip(motion.swapaxes(0, 1), limits, strict=True)
    ]
    planned, velocity, acceleration = (
        np.stack([polynomials.evaluate(own, time - time[0], k) for own in pieces], axis=1) for k in range(3)
    )

    def refuse(problem: str, step: int) -> InputError:
        return InputError(
            f"with the {polynomials.MOST_PIECES} pieces that fit a Crazyflie's memory, "
            f"{problem} at t = {time[step]:.1f} s; "
            "export a shorter part with --start and --end"
        )

    deviation = np.linalg.norm(planned - motion[:, :, 0], axis=2)
    step, drone = np.unravel_index(deviation.argmax(), deviation.shape)
    if deviation.max() > MAX_DEVIATION:
        raise refuse(f"drone {drone} strays {100 * deviation.max():.1f} cm from its path (the limit is 5)", int(step))
    asked = polynomials.demands(velocity, acceleration)
    for name, values, allowed in zip(asked._fields, asked, np.transpose(limits), strict=True):
        for step, drone in np.argwhere(values > 1.001 * allowed)[:1]:
            factor, unit = _UNITS[name]
            raise refuse(
                f"drone {drone} needs a {name} of {factor * values[step, drone]:.3g} {unit} "
                f"(the limit is {factor * allowed[drone]:.3g})",
                int(step),
            )
    clearance, closest, partners = min(_gaps(rollout, planned, motion[:, :, 0], obstacles))
    if clearance <= 0:
        raise refuse(f"{partners} would touch", closest)
    for path, own in zip(paths, pieces, strict=True):
        _write_table(path, np.pad(own, ((0, 0), (0, 8))), _PIECE_HEADER)
    peaks = {name: _UNITS[name][0] * float(values.max()) for name, values in asked._asdict().items()}
    return {"pieces": max(map(len, pieces)), "deviation": float(deviation.max()), "clearance": clearance, **peaks}


def _motion(rollout: Rollout) -> Array:
    """Each drone's position, velocity and acceleration, (T + 1, N, 3, 3), from its start at rest."""
    start = np.array([rollout.scenario.drones.start])
    resting = start[0, :, 2] < rollout.scenario.drones.radius  # a start on the floor is given as z = 0
    start[0, resting, 2] = rollout["position"][0, resting, 2]
    position, velocity = np.concatenate([start, rollout["position"]]), np.concatenate([0 * start, rollout["velocity"]])
    acceleration = np.gradient(velocity, 1 / CONTROL_RATE, axis=0, edge_order=2 if len(rollout) > 1 else 1)
    acceleration[0] = 0.0
    return np.stack([position, velocity, acceleration], axis=2)


def _limits(rollout: Rollout, motion: Array) -> polynomials.Limits:
    """The airframe's, unless the flown state at an end, which the trajectory must match, overshoots them."""
    drones, flown = rollout.scenario.drones, polynomials.demands(motion[:, 1], motion[:, 2])
    airframe = drones.quadrotor
    return polynomials.Limits(
        speed=_OVERSPEED * max(drones.max_speed, flown.speed.max()),
        thrust=max(4 * airframe.max_thrust / airframe.mass, *flown.thrust[[0, -1]]),
        tilt=max(math.atan(airframe.max_slope), *(1.1 * flown.tilt[[0, -1]])),
    )


def _gaps(rollout: Rollout, planned: Array, flown: Array, obstacles: Array) -> list[tuple[float, int, str]]:
    """The least gap of each drone to the floor, the geofence, later drones and each obstacle: size, step, and who."""
    gaps, radius, fence = [], rollout.scenario.drones.radius, rollout.scenario.conditions.geofence
    for i, path in enumerate(planned.swapaxes(0, 1)):
        resting = flown[:, i, 2] < radius + FLOOR_LEVEL  # there the fit may dip a hair under the resting height
        series = {"the floor": path[:, 2] + FLOOR_LEVEL * resting}
        if fence:
            low, high = fence
            series["the geofence"] = np.hstack([path[:, : len(low)] - low, high - path[:, : len(high)]]).min(axis=1)
        if i + 1 < planned.shape[1]:
            apart = np.linalg.norm(planned[:, i + 1 :] - path[:, None], axis=2)
            nearest = int(apart.min(axis=0).argmin())
            series[f"drone {i + 1 + nearest}"] = apart[:, nearest] - radius
        for k, obstacle in enumerate(rollout.scenario.obstacles):
            half_size = np.divide(obstacle.size, 2) if obstacle.size else np.full(3, obstacle.radius)
            series[f"obstacle {k}"] = np.empty(len(path))
            distances(SHAPES.index(obstacle.shape), half_size, path - obstacles[:, k], series[f"obstacle {k}"])
        gaps += [(float(d.min()) - radius, int(d.argmin()), f"drone {i} and {name}") for name, d in series.items()]
    return gaps


def _write_table(path: str | Path, table: Array, header: str) -> None:
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        np.savetxt(file, table, fmt="%.9g", delimiter=",", header=header, comments="")
