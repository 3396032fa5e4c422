"""The figures of docs/cameras.md. sweep_people.py says where the recorded crowds are looked for."""

from datetime import datetime, timedelta
from functools import cache

import numpy as np
import pytest
from sweep_people import CROWDS, needs_crowds

import flockopt
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.gospa import gospa
from flockopt.bench.flights.pairing import Pairing
from flockopt.envs import FlockVectorEnv

SEEDS = range(7000, 7100)
VARIANTS = {"five": {}, "eight": {"course.targets": 8}, "bad links": {"loss": 0.3, "delay": 0.1}}
METHODS = ["finite-time", "projection", "gradient-tracking", "admm"]
SILENT = ["local", "cmommt", "direct"]


def means(label, episodes):
    keys = ("coverage", "gospa", "inside_standoff", "collisions", "success", "bytes_per_second")
    columns = {key: [each.metrics[key] for each in episodes] for key in keys}
    shown = {key: f"{np.mean(own):.4f} ± {np.std(own) / len(own) ** 0.5:.4f}" for key, own in columns.items()}
    print(
        label, shown, [each.metrics["first_contact"] for each in episodes if each.metrics["collisions"]][:3], flush=True
    )
    error = np.std(columns["coverage"], ddof=1) / len(episodes) ** 0.5
    return {key: np.mean(own) for key, own in columns.items()} | {"error": error}


@cache
def flown(controller, variant, seeds=SEEDS):
    pairing = Pairing("lookout", controller, True, None, VARIANTS[variant])
    return means(f"{controller}, {variant}:", fly_batch(pairing, seeds, "fast"))


@pytest.mark.parametrize(("variant", "least"), [("five", 0.95), ("eight", 0.82), ("bad links", 0.9)])
def test_the_share_in_sight(variant, least):
    assert flown("watch", variant)["coverage"] >= least


@pytest.mark.parametrize("variant", VARIANTS)
def test_nobody_is_touched_and_the_tracks_are_good(variant):
    figures = flown("watch", variant)
    assert not figures["collisions"]
    assert figures["gospa"] <= 0.15
    assert figures["inside_standoff"] < 0.01


@pytest.mark.parametrize("variant", ["five", "eight"])
def test_messages_are_worth_ten_points(variant):
    assert flown("watch", variant)["coverage"] >= max(flown(name, variant)["coverage"] for name in SILENT) + 0.1


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_method_with_no_leader_comes_within_three_points(variant):
    methods = METHODS if variant == "five" else METHODS[:1]
    assert max(flown(name, variant)["coverage"] for name in methods) >= flown("watch", variant)["coverage"] - 0.03


def recorded_frames(seeds):
    """For each frame of `watch` in `lookout`: the time, all detections, the drones' tracks, and the targets."""
    envs = FlockVectorEnv(len(seeds), "lookout", threads=1)
    policy = flockopt.make_controller("watch", envs)
    obs = envs.reset(seed=list(seeds))[0]
    policy.reset(seed=list(seeds))
    frames = []
    for step in range(60 * 48 - 1):
        action = policy(obs)
        if step % 4 == 0:
            tracks = policy.target_estimates().reshape(len(seeds), 5, -1, 3)
            points = np.where(obs["detection_mask"][..., None] > 0, obs["detection_position"], np.nan)
            frames.append((step / 48, points[..., :2], tracks[..., :2], envs.state.target_position[..., :2].copy()))
        obs = envs.step(action)[0]
    return frames


def central_tracker(memory):
    """Stone Soup's global nearest neighbour tracker, on our motion model. A track ends `memory` s after a detection."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    sensor = LinearGaussian(4, (0, 2), 0.05**2 * np.eye(2))
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1)] * 2))
    updater = KalmanUpdater(sensor)
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4))
    prior = GaussianState(np.zeros((4, 1)), np.diag([0, 0.5, 0, 0.5]))
    impatient = UpdateTimeDeleter(timedelta(seconds=0.2))
    initiator = MultiMeasurementInitiator(prior, impatient, associator, updater, measurement_model=sensor, min_points=4)
    deleter = UpdateTimeDeleter(timedelta(seconds=memory))
    tracks = set()

    def step(time, cameras):
        """Takes in one camera after another, and returns the positions of the tracks."""
        now = datetime(2000, 1, 1) + timedelta(seconds=time)
        left = set()
        for points in cameras:
            found = {Detection(point[:, None], timestamp=now, measurement_model=sensor) for point in points}
            if found:
                for track, hypothesis in associator.associate(tracks, found, now).items():
                    if hypothesis:
                        track.append(updater.update(hypothesis))
                        found.remove(hypothesis.measurement)
            left |= found
        for track in tracks:
            if track.timestamp < now:
                track.append(predictor.predict(track.state, timestamp=now))
        tracks.difference_update(deleter.delete_tracks(tracks, timestamp=now))
        for born in sorted(initiator.initiate(left, now), key=lambda track: tuple(track.state_vector.ravel())):
            if all(np.linalg.norm((born.state_vector - track.state_vector)[::2]) > 0.25 for track in tracks):
                tracks.add(born)  # two cameras that find a target at once would start two tracks
        return np.reshape([np.ravel(track.state_vector[::2]) for track in tracks], (-1, 2))

    return step


def listed(points):
    return points[np.isfinite(points[:, 0])].astype(float)


def test_tracks_are_nearly_as_good_as_those_of_a_central_tracker(seeds=SEEDS[:10]):
    pytest.importorskip("stonesoup")
    frames = recorded_frames(seeds)
    ours, theirs = [], []
    for w in range(len(seeds)):
        step = central_tracker(memory=1.0)
        for time, points, tracks, targets in frames:
            theirs.append(gospa(step(time, map(listed, points[w])), targets[w]) / 5)
            ours += [gospa(listed(own), targets[w]) / 5 for own in tracks[w]]
    print(f"GOSPA for each target: {np.mean(ours):.4f} m, and centrally {np.mean(theirs):.4f} m")
    assert np.mean(ours) <= 1.5 * np.mean(theirs)


def watched_crowd(name):
    """The minute in the middle of a recording. The drones start outside the area in which people walk."""
    rows = np.loadtxt(CROWDS / f"{name}.txt")
    rows[:, 0] = (rows[:, 0] - np.median(rows[:, 0])) / 25 + 30
    low, high = rows[:, 2:].min(axis=0) - 2, rows[:, 2:].max(axis=0) + 2
    paths = [rows[rows[:, 1] == k][:, [0, 2, 3]] for k in np.unique(rows[:, 1])]
    paths = [path for path in paths if len(path) > 1 and path[-1, 0] > 0 and path[0, 0] < 60]
    return flockopt.Scenario(
        task="watch",
        duration=60,
        targets=[{"waypoints": path.tolist(), "radius": 0.25} for path in paths],
        drones={
            "start": [[(low[0] + high[0]) / 2 + k - 2, low[1] + 0.7, 1] for k in range(5)],
            "max_speed": 2.0,
            "sensing_range": 3,
        },
        camera={"anonymous": True, "false_alarms": 0.2},
        conditions={"target_noise": 0.05, "detection": 0.8, "geofence": [low.tolist(), high.tolist()]},
        task_settings={"standoff": 0.9},
    )


@needs_crowds
@pytest.mark.parametrize("name", ["biwi_eth", "crowds_zara02", "students003"])
def test_a_recorded_crowd_is_watched_better_than_with_no_messages(name, seeds=SEEDS[:16]):
    crowd = watched_crowd(name)
    pairings = {each: Pairing(crowd, each, True, None, {"on_collision": "continue"}) for each in ("watch", "local")}
    ours, silent = (means(f"{name}, {each}:", fly_batch(own, seeds, "fast")) for each, own in pairings.items())
    assert ours["coverage"] - silent["coverage"] > 2 * np.hypot(ours["error"], silent["error"])
