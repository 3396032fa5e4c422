"""Tracking from anonymous detections, and the labels that drones agree on."""

import numpy as np
import pytest

import flockopt
from flockopt.controllers.base.radio import Radio
from flockopt.controllers.tracking.tracker import Tracker

NOISE = 0.03


class Watchers:
    """Trackers on a ring of links, which are shown detections twelve times a second."""

    def __init__(self, drones=1, anonymous=True, false_alarms=0.2, **keys):
        camera = flockopt.Camera(anonymous=anonymous, noise_growth=0, false_alarms=false_alarms)
        edges = tuple({tuple(sorted((i, (i + 1) % drones))) for i in range(drones)} - {(0, 0)})
        self.team = flockopt.Team(
            task="watch", num_drones=drones, edges=edges, camera=camera, target_noise=NOISE, detection=0.8, **keys
        )
        self.obs = self.team.blank_observation()
        self.tracker = Tracker(self.team, self.obs)
        if drones > 1:
            self.tracker.share(Radio(self.team, np.zeros(1, np.int64)).channel("tracks"), self.obs)
        self.rng = np.random.default_rng(0)
        self.name = "detection" if anonymous else "sighting"

    def show(self, seconds, frame):
        """`frame(time)` lists the points that each drone detects."""
        mask, position = self.obs[f"{self.name}_mask"], self.obs[f"{self.name}_position"]
        for step in range(round(48 * seconds)):
            mask[:] = 0
            for drone, points in enumerate(frame(float(self.obs["time"][0])) if step % 4 == 0 else ()):
                if len(points):
                    mask[drone, : len(points)] = 1
                    position[drone, : len(points)] = points + self.rng.normal(0, NOISE, (len(points), 3))
            self.tracker.update(self.obs)
            self.obs["time"] += np.float32(self.team.dt)

    def tracks(self, drone=0):
        return {k: point for k, point in enumerate(self.tracker.reported()[drone]) if np.isfinite(point).all()}

    def label_at(self, point, drone=0):
        (label,) = [k for k, own in self.tracks(drone).items() if np.linalg.norm(own - point) < 0.15]
        return label


def test_tracks_are_born_cross_and_die():
    def crossing(time):
        return np.array([(1 + time / 2, time / 2 - 0.75, 1), (1 + time / 2, 0.75 - time / 2, 1.2)])

    one = Watchers()
    one.show(1 / 12, lambda time: [crossing(time)])
    assert not one.tracks()
    one.show(5 / 12, lambda time: [one.rng.permutation(crossing(time))])
    labels = [one.label_at(point) for point in crossing(0.5)]
    one.show(2.5, lambda time: [one.rng.permutation(crossing(time))])
    assert [one.label_at(point) for point in crossing(3)] == labels
    assert one.tracker.estimates.velocity[0, labels[0]] == pytest.approx([0.5, 0.5, 0], abs=0.3)
    one.show(2, lambda _: [[]])
    assert not one.tracks()


def test_false_alarms_seldom_make_a_track():
    """They fall in a quarter circle of 3 m. A rule of three detections makes several tracks of as many."""
    one = Watchers(false_alarms=1.0, planar=True)

    def alarms(_):
        count = one.rng.poisson(1.0)
        bearing, reach = one.rng.uniform(-0.76, 0.76, count), 3 * np.sqrt(one.rng.random(count))
        return [np.column_stack([reach * np.cos(bearing), reach * np.sin(bearing), np.ones(count)])]

    one.show(60, alarms)
    assert len(np.unique(one.tracker.own[0, :, 0])) - 1 <= 1


@pytest.mark.parametrize("links", [{}, {"loss": 0.3, "delay": 0.1}])
def test_drones_that_find_the_same_targets_at_once_agree_on_their_labels(links):
    points = np.array([(1, 0, 1), (1, 0.4, 1), (2, 2, 1)])
    team = Watchers(4, **links)
    team.show(3, lambda _: [points, points[::-1], points[1:2], []])
    assert [len(team.tracks(drone)) for drone in range(4)] == [3] * 4
    assert len({tuple(team.label_at(point, drone) for point in points) for drone in range(4)}) == 1
    assert np.isfinite(team.tracker.estimates.age).sum() == 12  # no label that was given up is taken for a lost target


def test_a_label_is_given_up_by_a_drone_that_has_turned_away():
    team = Watchers(2, delay=0.1)
    while not team.tracks(1):
        team.show(1 / 12, lambda _: [[(1, 0, 1)]] * 2)
    team.show(1.5, lambda _: [[(1, 0, 1)], []])
    assert np.isfinite(team.tracker.estimates.age).sum(axis=1).tolist() == [1, 1]


def test_two_targets_under_one_label_are_told_apart():
    """Each drone sees one of two people, who walk as one and then part."""

    def pair(time):
        return np.array([[(1, 0.5 * side * max(time - 1, 0), 1)] for side in (-1, 1)])

    team = Watchers(2)
    team.show(1, pair)
    assert len(team.tracks()) == 1
    team.show(2, pair)
    for drone in (0, 1):
        assert len({team.label_at(point[0], drone) for point in pair(3)}) == len(team.tracks(drone)) == 2


def test_a_lost_target_gets_its_label_back_from_another_drone():
    team = Watchers(2)
    team.show(1, lambda _: [[(1, 0, 1)], []])
    label = team.label_at((1, 0, 1))
    team.show(3, lambda _: [[], []])
    team.show(1, lambda _: [[], [(2, 0, 1), (9, 0, 1)]])
    assert team.label_at((2, 0, 1)) == label != team.label_at((9, 0, 1))


def test_a_track_that_is_relayed_round_a_ring_counts_once():
    alone, ring, all_see = Watchers(), Watchers(4), Watchers(4)
    for each, viewers in ((alone, 1), (ring, 1), (all_see, 4)):
        each.show(3, lambda _, viewers=viewers: [[(1, 0, 1)]] * viewers)
    single, relayed, fused = (
        each.tracker.estimates.variance[-1, each.label_at((1, 0, 1))] for each in (alone, ring, all_see)
    )
    assert relayed == pytest.approx(single, rel=1e-4)
    assert single / 4 < fused < 0.8 * single


def test_with_ids_a_false_alarm_does_not_move_the_track_that_it_names():
    one = Watchers(anonymous=False, num_targets=1)
    one.show(1, lambda _: [[(1, 0, 1)]])
    one.show(1 / 12, lambda _: [[(2.5, 1, 1)]])
    assert one.label_at((1, 0, 1)) == 0
