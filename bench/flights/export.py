"""Writing a rollout as a table, and as Crazyswarm trajectories.

Internal: `live` may use the names in `__all__`.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights import polynomials
from flockopt.bench.flights.rollout import Rollout
from flockopt.envs import Scenario
from flockopt.envs.scenarios.layout import listed_obstacles, target_bodies
from flockopt.errors import InputError
from flockopt.files import atomic, check_writable
from flockopt.geometry.scene import Scene
from flockopt.team import CONTROL_RATE, FLOOR_LEVEL

__all__ = ["real_radii"]

CSV_FORMAT = 1
MAX_DEVIATION = 0.05  # m
MAX_YAW_DEVIATION = 10.0  # degrees
_FAR_AWAY = 1e6  # m
_YAW_ARM = 0.125  # m; the yaw is fitted as the arc of this radius. A power of two, so that no rounding comes of it
_YAW_COLUMNS = slice(25, 33)  # of a piece
_CRAZYFLIE_ARM = 0.046  # m from the centre to a rotor's axis
_OVERSPEED = 1.05  # a fit may be this much faster than the flight or its max_speed, whichever is the faster
_VECTORS = {"position": "", "velocity": "v", "action": "action_", "optimal_position": "optimal_"}
_UNITS = {"speed": (1.0, "m/s"), "thrust": (1 / 9.81, "times its weight"), "tilt": (math.degrees(1), "degrees")}
_PIECE_HEADER = ",".join(["duration", *(f"{axis}^{k}" for axis in ("x", "y", "z", "yaw") for k in range(8))])


class _Gap(NamedTuple):
    size: float  # m
    step: int
    partners: str
    drone: int


def export_csv(rollout: Rollout, path: str | Path) -> None:
    """Write `rollout` to `path` as a table, with a row for each drone and control step."""
    steps, size, _ = rollout["position"].shape
    lead = [np.full(steps * size, CSV_FORMAT), np.repeat(rollout["time"], size), np.tile(np.arange(size), steps)]
    vectors = [rollout[key][..., :3].reshape(-1, 3) for key in _VECTORS]
    table = np.column_stack([*lead, *vectors, rollout["active"].ravel()])
    header = ["format", "time", "drone", *(prefix + axis for prefix in _VECTORS.values() for axis in "xyz"), "active"]
    if rollout["action"].shape[-1] > 3:
        table = np.column_stack([table, rollout["action"][..., 3].ravel(), rollout["yaw"].ravel()])
        header += ["action_w", "yaw"]
    _write_table(path, table, ",".join(header))


def export_crazyswarm(
    rollout: Rollout, folder: str | Path, start: float = 0.0, end: float | None = None
) -> dict[str, float]:
    """Write `drone_<i>.csv` into `folder` for each drone: its flight from `start` to `end` (s), in absolute positions.

    A trajectory begins and ends in the position, velocity and acceleration that were flown, and has their yaw.
    Nothing is written, and `InputError` says why, if the pieces that fit the onboard memory stray 5 cm or 10 degrees
    from the flown path, would bring the real rotor tips to touch anything, or need more speed, thrust or tilt
    than the airframe has.

    Returns the most `pieces` of a drone, the `deviation` and `clearance` (m), and the greatest
    `speed` (m/s), `thrust` (times the weight) and `tilt` (degrees).
    """
    time = np.concatenate([[0.0], rollout["time"]])
    window = _window(rollout, time, start, end)
    paths = [check_writable(Path(folder) / f"drone_{i}.csv") for i in range(rollout.scenario.num_drones)]
    obstacles = _solid_centers(rollout, time)[window]
    time = time[window]
    motion = _motion(rollout)[window]
    flown = motion[:, :, 0, :3]
    limits = [_limits(rollout, drone, own[..., :3]) for drone, own in enumerate(motion.swapaxes(0, 1))]
    pieces = [
        polynomials.fit(time - time[0], own[:, 0], own[[0, -1]], limit)
        for own, limit in zip(motion.swapaxes(0, 1), limits, strict=True)
    ]
    planned, velocity, acceleration = (
        np.stack([polynomials.evaluate(own, time - time[0], k) for own in pieces], axis=1) for k in range(3)
    )
    _check_yaw(time, planned[..., 3:], motion[:, :, 0, 3:])
    planned, velocity, acceleration = planned[..., :3], velocity[..., :3], acceleration[..., :3]
    deviation = _checked_deviation(time, planned, flown)
    peaks = _checked_demands(time, polynomials.demands(velocity, acceleration), limits)
    _check_rotor_tips(rollout, time, flown, obstacles)
    closest = min(_gaps(rollout, planned, flown, obstacles))
    if closest.size <= 0:
        raise _poor_fit(f"{closest.partners} would touch", time[closest.step])
    for path, own in zip(paths, pieces, strict=True):
        own[:, _YAW_COLUMNS] /= _YAW_ARM
        _write_table(path, np.pad(own, ((0, 0), (0, _YAW_COLUMNS.stop - own.shape[1]))), _PIECE_HEADER)
    return {"pieces": max(map(len, pieces)), "deviation": deviation, "clearance": closest.size, **peaks}


def real_radii(scenario: Scenario) -> Array:
    """For each drone, the radius that holds the real one's rotor tips, or the scenario's `radius` if that is larger.

    `cf21` and `ideal` are simulated with shorter arms than a Crazyflie has.
    """
    drones = scenario.drones
    tips = [
        (_CRAZYFLIE_ARM if given in ("cf21", "ideal") else math.sqrt(2) * airframe.lever) + airframe.rotor_radius
        for given, airframe in zip(drones.listed("airframe"), drones.quadrotors, strict=True)
    ]
    return np.maximum(_radii(scenario), np.resize(np.round(tips, 4), scenario.num_drones))


def _radii(scenario: Scenario) -> Array:
    return scenario.drones.each("radius", scenario.num_drones)


def _window(rollout: Rollout, time: Array, start: float, end: float | None) -> Array:
    """Which of the times are to be exported."""
    window = (time >= start) & (time <= (np.inf if end is None else end))
    if window.sum() < 3:
        raise InputError(f"there is too little flight between --start and --end; this rollout lasts {time[-1]:.2f} s")
    for contact in rollout.contacts:
        if time[window][0] <= contact.time <= time[window][-1] + 1e-9:
            raise InputError(
                f"cannot export trajectories that keep the drones clear: {contact}; export a part with --end"
            )
    return window


def _poor_fit(problem: str, time: float) -> InputError:
    return InputError(
        f"with the {polynomials.MOST_PIECES} pieces that fit a Crazyflie's memory, {problem} at t = {time:.1f} s; "
        "export a shorter part with --start and --end"
    )


def _checked_deviation(time: Array, planned: Array, flown: Array) -> float:
    deviation = np.linalg.norm(planned - flown, axis=2)
    step, drone = np.unravel_index(deviation.argmax(), deviation.shape)
    if deviation.max() > MAX_DEVIATION:
        raise _poor_fit(
            f"drone {drone} strays {100 * deviation.max():.1f} cm from its path (the limit is {100 * MAX_DEVIATION:g})",
            float(time[step]),
        )
    return float(deviation.max())


def _check_yaw(time: Array, planned: Array, flown: Array) -> None:
    deviation = np.degrees(np.abs(planned - flown) / _YAW_ARM)
    for step, drone, _ in np.argwhere(deviation > MAX_YAW_DEVIATION):
        raise _poor_fit(f"drone {drone} faces over {MAX_YAW_DEVIATION:g} degrees from where it did", float(time[step]))


def _checked_demands(time: Array, asked: polynomials.Envelope, limits: list[polynomials.Envelope]) -> dict[str, float]:
    """The greatest speed, thrust and tilt, in the units of `_UNITS`."""
    peaks = {}
    for name, values, allowed in zip(asked._fields, asked, np.transpose(limits), strict=True):
        factor, unit = _UNITS[name]
        beyond = np.argwhere(values > 1.001 * allowed)
        if len(beyond):
            step, drone = beyond[0]
            raise _poor_fit(
                f"drone {drone} needs a {name} of {factor * values[step, drone]:.3g} {unit} "
                f"(the limit is {factor * allowed[drone]:.3g})",
                time[step],
            )
        peaks[name] = factor * float(values.max())
    return peaks


def _check_rotor_tips(rollout: Rollout, time: Array, flown: Array, obstacles: Array) -> None:
    """Refuse a flight that was clear only because the simulated hulls are smaller than the real drones."""
    radii = real_radii(rollout.scenario)
    closest = min(_gaps(rollout, flown, flown, obstacles))
    if closest.size <= 0 and (radii > _radii(rollout.scenario)).any():
        setting = str(radii.tolist()).replace(" ", "") if np.ptp(radii) else f"{radii[0]:g}"
        raise InputError(
            f"{closest.partners} would touch at t = {time[closest.step]:.1f} s, because the real rotor tips reach "
            f"{1000 * radii[closest.drone]:.0f} mm from a drone's centre; fly it again with --set radius={setting}"
        )


def _motion(rollout: Rollout) -> Array:
    """Each drone's position, velocity and acceleration, (T + 1, N, 3, 3), from its start at rest.

    Where the drones can turn, a fourth coordinate is the arc of their yaw, without jumps.
    """
    start = np.array([rollout.scenario.drones.start])
    resting = start[0, :, 2] < _radii(rollout.scenario)  # a start on the floor is given as z = 0
    start[0, resting, 2] = rollout["position"][0, resting, 2]
    position = np.concatenate([start, rollout["position"]])
    velocity = np.concatenate([np.zeros_like(start), rollout["velocity"]])
    if rollout.scenario.drones.action != "velocity":
        yaw = _YAW_ARM * np.unwrap(np.concatenate([rollout["yaw"][:1], rollout["yaw"]]), axis=0)
        position = np.dstack([position, yaw])
        velocity = np.dstack([velocity, np.gradient(yaw, 1 / CONTROL_RATE, axis=0)])
    acceleration = np.gradient(velocity, 1 / CONTROL_RATE, axis=0, edge_order=2 if len(rollout) > 1 else 1)
    acceleration[0] = 0.0
    return np.stack([position, velocity, acceleration], axis=2)


def _limits(rollout: Rollout, drone: int, motion: Array) -> polynomials.Envelope:
    """The airframe's, unless the flown state at an end, which the trajectory must match, overshoots them."""
    drones = rollout.scenario.drones
    airframe = drones.quadrotors[drone % len(drones.quadrotors)]
    flown = polynomials.demands(motion[:, 1], motion[:, 2])
    return polynomials.Envelope(
        speed=_OVERSPEED * max(drones.each("max_speed", drone + 1)[drone], flown.speed.max()),
        thrust=max(4 * airframe.max_thrust / airframe.mass, *flown.thrust[[0, -1]]),
        tilt=max(math.atan(airframe.max_slope), *(1.1 * flown.tilt[[0, -1]])),
    )


def _gaps(rollout: Rollout, planned: Array, flown: Array, obstacles: Array) -> Iterator[_Gap]:
    """The least gap from each drone's hull to the floor, and from its real rotor tips to all else."""
    tips = real_radii(rollout.scenario)
    for drone, (path, hull) in enumerate(zip(planned.swapaxes(0, 1), _radii(rollout.scenario), strict=True)):
        resting = flown[:, drone, 2] < hull + FLOOR_LEVEL  # there the fit may dip a hair under the resting height
        series = {"the floor": path[:, 2] + FLOOR_LEVEL * resting - hull}
        series |= {
            name: distance - tips[drone] for name, distance in _distances(rollout.scenario, path, obstacles).items()
        }
        if drone + 1 < planned.shape[1]:
            apart = np.linalg.norm(planned[:, drone + 1 :] - path[:, None], axis=2) - tips[drone + 1 :]
            nearest = int(apart.min(axis=0).argmin())
            series[f"drone {drone + 1 + nearest}"] = apart[:, nearest] - tips[drone]
        for name, gaps in series.items():
            yield _Gap(float(gaps.min()), int(gaps.argmin()), f"drone {drone} and {name}", drone)


def _solid_centers(rollout: Rollout, time: Array) -> Array:
    """Of the obstacles and then the targets' bodies, from take-off on, (T, M, 3). One that is not there is far away."""
    bodies = target_bodies(rollout.scenario)
    targets = rollout["target_position"][:, list(bodies)]
    targets[..., 2] = [solid.half_size[2] for solid in bodies.values()]
    if bodies:
        targets[~rollout["target_present"][:, list(bodies)].astype(bool)] = _FAR_AWAY
    centers = np.concatenate([rollout["obstacle_position"], targets], axis=1)
    centers = np.concatenate([centers[:1], centers])
    for k, body in enumerate(listed_obstacles(rollout.scenario)):
        centers[(time < body.stay[0]) | (time > body.stay[1]), k] = _FAR_AWAY
    return centers


def _distances(scenario: Scenario, path: Array, obstacles: Array) -> dict[str, Array]:
    """From each point of `path` to the geofence and to each solid, whose `_solid_centers` are `obstacles`."""
    series = {}
    if scenario.conditions.geofence:
        low, high = scenario.conditions.geofence
        if len(low) == 3 and low[2] <= 0:  # that side is the floor
            low = low[:2]
        series["the geofence"] = np.hstack([path[:, : len(low)] - low, high - path[:, : len(high)]]).min(axis=1)
    solids = {f"obstacle {k}": body.solid for k, body in enumerate(listed_obstacles(scenario))}
    solids |= {f"target {k}": solid for k, solid in target_bodies(scenario).items()}
    for k, (name, solid) in enumerate(solids.items()):
        series[name] = Scene.of([(solid, (0, 0, 0))]).distance(path - obstacles[:, k])
    return series


def _write_table(path: str | Path, table: Array, header: str) -> None:
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        np.savetxt(file, table, fmt="%.9g", delimiter=",", header=header, comments="")
