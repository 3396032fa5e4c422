import csv
import dataclasses
import json
import os

import numpy as np
import pytest
from support import ROOT, lab_flight, scenario

import flockopt
from flockopt import bench
from flockopt.controllers.learned.policy import Policy

FORMAT_1 = ROOT / "tests/data/format-1"


def test_a_rollout_comes_back_whole(tmp_path):
    rollout = flockopt.fly("swap", "direct", physics="fast", safety=False)
    rollout.save(tmp_path / "r.npz")
    loaded = flockopt.Rollout.load(tmp_path / "r.npz")
    assert rollout.contacts
    assert dataclasses.replace(loaded, arrays={}) == dataclasses.replace(rollout, arrays={})
    assert all(np.array_equal(loaded[key], array) for key, array in rollout.arrays.items())


def test_a_rollout_keeps_further_arrays_and_errors_that_are_unknown(tmp_path):
    rollout = flockopt.fly("open", "direct", physics="fast", duration=0.5)
    added = {"goal": rollout["position"] + 1, "battery": np.arange(7), "slot_error": np.full(24, np.nan)}
    dataclasses.replace(rollout, arrays=rollout.arrays | added).save(tmp_path / "r.npz")
    loaded = flockopt.Rollout.load(tmp_path / "r.npz")
    assert all(np.array_equal(loaded[key], array, equal_nan=True) for key, array in added.items())
    assert np.array_equal(loaded.state(3).position, rollout["position"][3])
    for name, array, message in (
        ("goal", rollout["position"][:, :2], "goal does not fit"),
        ("marks", np.zeros((24, 3, 7)), "marks does not fit"),
        ("position", np.nan * rollout["position"], "position is not finite"),
        ("metrics", np.zeros(2), "rename that array"),
    ):
        with pytest.raises(flockopt.InputError, match=message):
            dataclasses.replace(rollout, arrays=rollout.arrays | {name: array}).save(tmp_path / "r.npz")
            flockopt.Rollout.load(tmp_path / "r.npz")


def test_files_of_format_1_still_open():
    rollout = flockopt.Rollout.load(FORMAT_1 / "rollout.npz")
    assert (rollout.scenario.drones.airframe, rollout.settings["planner"]) == ("ideal", False)
    env = flockopt.make_env(rollout.scenario, physics="fast")
    observation, _ = env.reset(seed=rollout.settings["seed"])
    policy = flockopt.make_controller(FORMAT_1 / "policy.npz", env, planner=False)
    assert policy(observation) == pytest.approx(rollout["action"][0], abs=1e-4)
    again = np.array([env.step(action)[0]["position"] for action in rollout["action"]])
    assert again == pytest.approx(rollout["position"], abs=1e-6)


@pytest.mark.parametrize("folder", ["format-2", "format-3"])
def test_files_of_later_formats_still_open(folder):
    stored = ROOT / "tests/data" / folder
    rollout = flockopt.Rollout.load(stored / "rollout.npz")
    env = flockopt.make_env("forest", physics="fast", duration=1.0)
    observation, _ = env.reset(seed=3)
    assert np.isfinite(flockopt.make_controller(stored / "training/policy.npz", env)(observation)).all()
    again = np.array([env.step(action)[0]["position"] for action in rollout["action"]])
    assert again == pytest.approx(rollout["position"], abs=1e-6)
    assert env.unwrapped.resolved_scenario() == rollout.scenario


def test_a_rollout_of_watch_in_format_3_opens_whole_and_flies_the_same():
    path = ROOT / "tests/data/format-3/rollout-watch.npz"
    rollout = flockopt.Rollout.load(path)
    with np.load(path) as stored:
        assert all(np.array_equal(rollout[key], stored[key], equal_nan=True) for key in stored if stored[key].ndim)
    env = flockopt.make_env("hall", physics="fast", duration=1.0)
    env.reset(seed=3)
    again = np.array([env.step(action)[0]["position"] for action in rollout["action"]])
    assert again == pytest.approx(rollout["position"], abs=1e-6)
    assert env.unwrapped.resolved_scenario() == rollout.scenario


def test_a_benchmark_of_format_3_opens_with_its_figures():
    folder = ROOT / "tests/data/format-3/benchmark"
    stored = json.loads((folder / "summary.json").read_text())["summary"]
    for entry, old in zip(bench.Results.load(folder).summary, stored, strict=True):
        assert {key: old[key] for key in old.keys() - {"intervals", "comparison"}}.items() <= entry.items()


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize(("load", "name"), [(flockopt.Rollout.load, "rollout.npz"), (Policy.load, "policy.npz")])
def test_pickled_newer_and_damaged_files_are_refused(load, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arrays, path = dict(np.load(FORMAT_1 / name)), tmp_path / name
    for change, message in (
        ({"format": np.array(Trap())}, "is not a flockopt"),
        ({"format": 99}, "upgrade flockopt"),
        ({"position": np.zeros((2, 2)), "weights_1": np.zeros((2, 2))}, "damaged"),
        ({"metrics": "[]", "record": "[]"}, "damaged"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(flockopt.InputError, match=message):
            load(path)
    path.write_bytes((FORMAT_1 / name).read_bytes()[:500])
    with pytest.raises(flockopt.InputError, match="is not a flockopt"):
        load(path)
    assert not (tmp_path / "sprung").exists()


def test_csv_has_a_row_for_each_drone_and_step(tmp_path):
    lab = flockopt.fly("lab", physics="fast", duration=3)
    bench.export_csv(lab, tmp_path / "lab.csv")
    rows = list(csv.DictReader((tmp_path / "lab.csv").read_text().splitlines()))
    assert len(rows) == 144 * 5
    assert [float(rows[5 * 100 + 3][key]) for key in ("time", "drone", "y", "vx")] == pytest.approx(
        [101 / 48, 3, lab["position"][100, 3, 1], lab["velocity"][100, 3, 0]]
    )


def fly_pieces(path, times, derivative=0):
    """Read and evaluate a trajectory the way Crazyswarm does."""
    pieces = np.loadtxt(path, delimiter=",", skiprows=1).astype(np.float32)
    assert pieces.ndim == 2
    assert pieces.shape[1] == 33
    assert 132 * len(pieces) <= 4096
    ends = np.cumsum(pieces[:, 0], dtype=float)
    assert ends[-1] == pytest.approx(times[-1], abs=1e-4)
    index = np.searchsorted(ends[:-1], times)
    since = times - (ends - pieces[:, 0])[index]
    flown = np.zeros((len(times), 3))
    for k, axis in np.ndindex(len(pieces), 3):
        polynomial = np.polyder(pieces[k, 1 + 8 * axis : 9 + 8 * axis][::-1], derivative)
        flown[index == k, axis] = np.polyval(polynomial, since[index == k])
    return flown


@pytest.mark.thinned(every=4)
@pytest.mark.parametrize("source", ["gate", "lab", "swap", "airspace", scenario([[0, 0], [1, 0]], duration=0.2)])
def test_crazyswarm_trajectories_fit_follow_and_keep_apart(source, tmp_path):
    rollout = lab_flight() if source == "lab" else flockopt.fly(source, physics="fast")
    bench.export_crazyswarm(rollout, tmp_path)
    size = rollout.scenario.num_drones
    planned = np.stack([fly_pieces(tmp_path / f"drone_{i}.csv", rollout["time"]) for i in range(size)], axis=1)
    assert np.linalg.norm(planned - rollout["position"], axis=2).max() <= 0.05
    assert (np.linalg.norm(planned[:, None] - planned[:, :, None], axis=3) + np.eye(size)).min() > 0.126


@pytest.mark.thinned
@pytest.mark.parametrize(("start", "end"), [(0, 12), (0.5, 3)])
@pytest.mark.parametrize(("airframe", "most_thrust", "most_tilt"), [("cf21", 1.69, 20), ("ideal", 2.25, 60)])
def test_trajectories_begin_and_end_as_flown_and_stay_within_the_airframe(
    airframe, most_thrust, most_tilt, start, end, tmp_path
):
    rollout = flockopt.fly("swap", physics="fast", airframe=airframe, duration=end + 1)
    report = bench.export_crazyswarm(rollout, tmp_path, start, end + 1e-6)
    times = np.linspace(0, end - start, 500)
    for i in range(rollout.scenario.num_drones):
        position, velocity, acceleration = (fly_pieces(tmp_path / f"drone_{i}.csv", times, k) for k in range(3))
        for at, time in ((0, start), (-1, end)):
            k, speeds = round(48 * time) - 1, rollout["velocity"][:, i]
            flown = (rollout["position"][k, i], speeds[k], 24 * (speeds[k + 1] - speeds[k - 1]))
            expected = flown if time else (rollout.scenario.drones.start[i], [0, 0, 0], [0, 0, 0])
            assert np.array([position[at], velocity[at], acceleration[at]]) == pytest.approx(
                np.array(expected), abs=5e-3
            )
        thrust = np.linalg.norm(acceleration + np.array([0, 0, 9.81]), axis=1)
        tilt = np.degrees(np.arccos(np.minimum((acceleration[:, 2] + 9.81) / thrust, 1)))
        assert thrust.max() / 9.81 <= report["thrust"] + 0.01 <= most_thrust
        assert tilt.max() <= report["tilt"] + 0.5 <= most_tilt + (2.5 if start else 0.55)
        assert np.linalg.norm(velocity, axis=1).max() <= report["speed"] + 0.01 <= 1.25


def test_an_export_uses_the_scenarios_airframe_and_radius(tmp_path):
    there_and_back = [{"waypoints": [[0, 3, 0], [2, -3, 0], [4, 3, 0]], "interpolation": "hold"}]
    quick = scenario([[0, 0]], targets=there_and_back, drones={"airframe": "ideal", "max_speed": 3}, duration=7)
    rollout = flockopt.fly(quick, "direct", physics="fast", safety=False)
    assert bench.export_crazyswarm(rollout, tmp_path)["tilt"] > 30
    on_a_crazyflie = dataclasses.replace(rollout, scenario=flockopt.load_scenario(rollout.scenario, airframe="cf21"))
    with pytest.raises(flockopt.InputError, match=r"strays|tilt"):
        bench.export_crazyswarm(on_a_crazyflie, tmp_path)
    wide = flockopt.fly(scenario([[0, 0], [0.5, 0]], drones={"radius": 0.2}, duration=1), physics="fast", safety=False)
    assert bench.export_crazyswarm(wide, tmp_path)["clearance"] == pytest.approx(0.1, abs=1e-3)


def test_a_take_off_and_a_landing_can_be_exported(tmp_path):
    hop = [{"waypoints": [[0, 0, 0, 0], [1, 0, 0, 0], [4, 0.5, 0, 0.8], [8, 1, 0, 0]]}]
    rollout = flockopt.fly(scenario([[0, 0, 0]], targets=hop, drones={"planar": False}, duration=11), physics="fast")
    assert rollout.metrics["success"]
    assert bench.export_crazyswarm(rollout, tmp_path)["deviation"] < 0.01
    assert fly_pieces(tmp_path / "drone_0.csv", np.array([0, 11]))[:, 2] == pytest.approx(0.063, abs=1e-3)


def test_a_flight_that_cannot_be_exported_says_why_and_writes_nothing(tmp_path):
    zigzag = [{"waypoints": [[t, *np.random.default_rng(t).uniform(0, 0.6, 2)] for t in range(120)]}]
    long = flockopt.fly(scenario([[0, 0]], targets=zigzag, duration=120), "direct", physics="fast", safety=False)
    with pytest.raises(flockopt.InputError, match=r"drone 0 strays .* --start and --end"):
        bench.export_crazyswarm(long, tmp_path)
    with pytest.raises(flockopt.InputError, match="hit"):
        bench.export_crazyswarm(flockopt.fly("swap", "direct", physics="fast", safety=False), tmp_path)
    pair = flockopt.fly(scenario([[0, 0], [0.13, 0]], duration=1), physics="fast", safety=False)
    pair["position"][:, 1, 0] -= np.linspace(0, 0.02, 48)
    with pytest.raises(flockopt.InputError, match="drone 0 and drone 1 would touch"):
        bench.export_crazyswarm(pair, tmp_path)
    assert not list(tmp_path.iterdir())
    assert bench.export_crazyswarm(long, tmp_path, start=60, end=90)["deviation"] < 0.05
