"""The simulator against three real Crazyflie flights, run by `make acceptance`. docs/airframes.md gives the method.

Run as a script, it draws docs/images/replay.png.
"""

import os
from pathlib import Path

import numpy as np
import pytest

import flockopt

ROOT = Path(__file__).parents[2]
FLIGHTS = Path(os.environ.get("FLOCKOPT_FLIGHTS", ROOT.parent / "shared/flights"))
LOGS = ("circle-slow", "star", "figure8-sagging-battery")
GAIN, TOP_SPEED = 2.0, 1.1  # 1/s and m/s, on each axis, of the position loop that flew them
RATE = 48
AS_FLOWN = {"preset": "crazyflie", "estimator_ignores_drag": True}


def read(name):
    """A function from a column's prefix to its x and y, at the control rate while the drone is well aloft."""
    log = np.genfromtxt(FLIGHTS / f"{name}.csv", delimiter=",", names=True)
    aloft = log["t"][log["z"] > 0.6]
    times = np.arange(aloft[0] + 1, aloft[-1] - 2, 1 / RATE)
    return lambda prefix: np.column_stack([np.interp(times, log["t"], log[prefix + axis]) for axis in "xy"])


def replay(log, closed, misjudged=False, **settings):
    """The simulated positions and velocities. `misjudged` gives the drone the real one's errors of estimation."""
    start = [*log("")[0], 1]
    drones = {"start": [start], "max_speed": 3}
    source = flockopt.Scenario(task="navigate", duration=60, drones=drones, targets=[{"waypoints": [[0, *start]]}])
    env = flockopt.make_env(source, physics="fast", **settings).unwrapped
    env.reset(seed=0)
    flown = []
    drift, slip = misjudged * (log("estimate_") - log("")), misjudged * (log("estimate_v") - log("v"))
    for k, (setpoint, estimate) in enumerate(zip(log("setpoint_"), log("estimate_"), strict=True)):
        state = env.state
        flown.append([state.position[0, :2], state.velocity[0, :2]])
        command = np.clip(GAIN * (setpoint - (flown[-1][0] + drift[k] if closed else estimate)), -TOP_SPEED, TOP_SPEED)
        env.step([[*(command - slip[k]) / 3, 0]])
    return np.swapaxes(flown, 0, 1)


def errors(log, **settings):
    """RMS after the first second: of the velocity in open loop (m/s), and of the position in closed loop (m)."""
    misses = (replay(log, False, **settings)[1] - log("v"), replay(log, True, **settings)[0] - log(""))
    return np.sqrt(np.square(misses)[:, RATE:].sum(axis=2).mean(axis=1))


@pytest.mark.skipif(not FLIGHTS.is_dir(), reason="set FLOCKOPT_FLIGHTS to the folder of the logs")
@pytest.mark.parametrize("name", LOGS)
def test_the_preset_replays_a_real_flight(name):
    variants = {
        "default": {},
        "crazyflie": {"preset": "crazyflie"},
        "ignoring drag": AS_FLOWN,
        "with the logged errors of estimation": AS_FLOWN | {"misjudged": True},
    }
    found = {label: errors(read(name), **settings) for label, settings in variants.items()}
    for label, (velocity, position) in found.items():
        print(f"{name}, {label}: {velocity:.3f} m/s in open loop, {1e3 * position:.0f} mm in closed loop")
    assert (found["default"] < [0.17, 0.07]).all()
    assert (found["crazyflie"] <= 1.25 * found["default"]).all()


def draw(path, name="star"):
    from matplotlib.figure import Figure

    log = read(name)
    settings = {"preset": "crazyflie"}
    velocity_error, position_error = errors(log, **settings)
    figure = Figure((10, 3.8), layout="constrained")
    above, over_time = figure.subplots(1, 2, width_ratios=[1, 1.7])
    shown = slice(RATE, 16 * RATE)
    times = np.arange(len(log("v")))[shown] / RATE
    for label, color, position, velocity in [
        ("real (NanoBench, Ullah and Baca)", "0.25", log(""), log("v")),
        ("preset crazyflie", "tab:orange", replay(log, True, **settings)[0], replay(log, False, **settings)[1]),
    ]:
        above.plot(*position[RATE:].T, color=color, linewidth=1.2)
        over_time.plot(times, velocity[shown, 0], color=color, linewidth=1.2, label=label)
    above.set(title=f"Closed loop: {1e3 * position_error:.0f} mm", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    over_time.set(title=f"Open loop: {velocity_error:.2f} m/s", xlabel="time (s)", ylabel="velocity along x (m/s)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    draw(ROOT / "docs/images/replay.png")
