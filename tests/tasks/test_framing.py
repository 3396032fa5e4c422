"""The rules by which a drone with a camera forecasts, searches, and chooses where to be and to look."""

import numpy as np
import pytest

import flockopt
from flockopt.controllers.base.radio import Radio
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.forecast import Forecast
from flockopt.controllers.tracking.search import Search
from flockopt.controllers.tracking.sight import Sight
from flockopt.controllers.tracking.tracker import Tracker
from flockopt.controllers.tracking.tracks import Estimates
from flockopt.controllers.watch.claims import Claims
from flockopt.controllers.watch.framing import SEARCHING, Framing
from flockopt.envs import FlockVectorEnv
from flockopt.patches import to_map_keys

TEAM = flockopt.Team(
    task="watch",
    action="velocity-yaw",
    target_range=3.0,
    num_drones=1,
    edges=(),
    camera=flockopt.Camera(anonymous=True),
    planar=True,
    occlusion=True,
)
ROW = np.zeros(1, np.int64)
NOBODY = np.full((1, 1, 4), np.nan)


def walls(*boxes):
    """Each is a centre and a half size, seen from above. There is always one far away."""
    x, y, half_x, half_y = np.array([(99.0, 99, 1, 1), *boxes]).T[:, None]
    center, half_size = np.dstack([x, y, 1 + 0 * x]), np.dstack([half_x, half_y, 1 + 0 * x])
    return KnownMap.of(TEAM, to_map_keys(np.ones(x.shape, bool), center, half_size, 0 * x))


def observation(team=TEAM, time=20.0):
    obs = team.blank_observation()
    obs["position"][:], obs["area_low"][:], obs["area_high"][:], obs["time"][:] = (0, 0, 1), -6, 6, time
    return obs


def forecast_of_a_lost_walker(known):
    """It is seen walking along x at 0.5 m/s up to x = 1, with a velocity that is 0.3 m/s off, and lost for 6 s."""
    estimates = Estimates.unknown(1, 1)
    forecast = Forecast(estimates, 0.0)
    for k in range(33):
        if k <= 8:
            estimates.position[:], estimates.velocity[:] = (k / 8, 0, 1), (0.5, 0.3 * (-1) ** k, 0)
        estimates.age[:] = max(k - 8, 0) / 4
        forecast.update(known, ROW, np.array([k / 4], np.float32))
    return forecast.expected.position[0, 0]


def test_a_lost_target_keeps_its_mean_course_and_does_not_pass_a_wall():
    assert forecast_of_a_lost_walker(walls()) == pytest.approx([4, 0, 1], abs=0.5)
    assert 2 < forecast_of_a_lost_walker(walls((2.5, 0, 0.1, 9)))[0] < 2.4


def search_after_a_walker(pace):
    """A target is seen at (4, 4) for 5 s, and lost near (-4, -4). Where is the search, and the most that it expects?"""
    search, estimates = Search(TEAM, Sight.of(TEAM), 1, 1), Estimates.unknown(1, 1)
    search.heed_pace(ROW, np.array([[pace]]))
    for k in range(21):
        estimates.position[:], estimates.age[:] = ((4, 4, 1), 0) if k < 20 else ((-4, -4, 1), 29)
        search._belief[:] = 0
        search.update(observation(time=60 + k / 4), walls(), estimates, ROW, NOBODY)
    return search.place[0, :2]


def test_brisk_walkers_are_awaited_where_they_pass_and_slow_ones_are_sought_where_they_were_lost():
    assert (search_after_a_walker(1.4) > 2).all()
    assert (search_after_a_walker(0.3) < 0).all()


def test_a_slow_target_is_expected_at_its_estimate_for_longer():
    search, estimates = Search(TEAM, Sight.of(TEAM), 1, 2), Estimates.unknown(1, 2)
    search.heed_pace(ROW, np.array([[0.3, 2.0]]))
    estimates.position[:] = (-4, 0, 1)
    for estimates.age[:] in (0, 16):
        search.update(observation(), walls(), estimates, ROW, NOBODY)
    assert search.weight[0, 0] > 0.5 > search.weight[0, 1] == 0


def test_at_first_unknown_targets_are_sought_beside_those_found():
    search, estimates = Search(TEAM, Sight.of(TEAM), 1, 1), Estimates.unknown(1, 1)
    for side in (-1, 1):
        search.restart(ROW)
        estimates.position[:], estimates.age[:] = (-2, 3 * side, 1), 0
        search.update(observation(time=1.0), walls(), estimates, ROW, NOBODY)
        assert search.place[0, 1] * side > 1


def framing_of(points, known=None, claimed=(), others=NOBODY, is_left=True, lost=()):
    """A drone at the origin that has reviewed still targets. It alone detects the first. Some may be `lost`."""
    obs = observation()
    tracker = Tracker(TEAM, obs)
    tracker.own_age = lambda rows: np.where(np.arange(tracker.own.shape[1]) == 0, 0.0, np.inf)[None]
    tracker.is_left_to_me = lambda rows, fresh=0: (tracker.own_age(rows) == 0) | is_left
    tracker.estimates.position[0, : len(points)] = np.column_stack([points, np.ones(len(points))])
    tracker.estimates.age[0, : len(points)] = 0
    terms = np.zeros(tracker.estimates.age.shape)
    terms[0, list(claimed)] = 2.0
    framing = Framing(TEAM, tracker, 1)
    framing.review(obs, known or walls(), ROW, others, terms)
    if lost:
        tracker.estimates.age[0, list(lost)] = 3.0
        framing.review(obs, known or walls(), ROW, others, terms)
    return framing


def heading(framing, choice=SEARCHING):
    yaw = np.zeros(1)
    for _ in range(2):  # the first step ends the first look
        framing.steer(observation(), np.array([choice], float), *np.zeros((2, 1, 3)), yaw)
    return (yaw[0] + np.pi) % (2 * np.pi) - np.pi


def test_a_drone_covers_for_one_that_has_only_set_out_for_a_target():
    points = [(2, 0), (-2, 0.5), (-2, -0.5)]
    waiting, arrived = (framing_of(points, claimed=[1, 2], is_left=is_left) for is_left in (True, False))
    assert abs(heading(arrived)) < 0.75
    assert abs(heading(waiting)) > 2.4


def test_with_one_target_a_drone_looks_for_more_beside_it():
    assert 0.15 < abs(heading(framing_of([(2, 0)]), (0, 0, -2, 0, 0))) < np.radians(87 / 2)


def test_of_two_targets_the_lost_one_counts_for_more():
    points = [(5, 0), (-1, 2), (-1, -2)]
    for lost, side in ((1, 1), (2, -1)):
        assert heading(framing_of(points, lost=[lost])) * side > 1.2


def assessed(framing, offset):
    terms, costs = framing.assess(SEARCHING[None], np.array([[(0, 0, *offset, 0)]], float))
    return 1 - np.exp(-terms[0, 0, 0]), costs[0, 0]


def test_a_place_counts_for_less_if_sight_is_lost_on_the_way_there():
    pillar = walls((1.5, -0.5, 0.1, 0.1))  # between the target and the middle of the way
    in_the_open, behind = (assessed(framing_of([(2, 0)], known), (0, -2))[0] for known in (walls(), pillar))
    assert 0 < behind < 0.7 * in_the_open


def test_a_place_beside_another_drone_costs_more():
    near, far = (framing_of([(2, 0)], others=np.array([[(2, y, 1, 0)]], float)) for y in (-2.3, 2.3))
    assert assessed(near, (0, -2))[1] > assessed(far, (0, -2))[1] + 0.05


def exchange_claims(steps, cut_at=np.inf, **keys):
    """Drone i claims label i with a term of 1. Gives the oldest claim in steps and the sum, at each turn."""
    env = FlockVectorEnv(1, "suite-1/lookout", threads=1, **keys)
    obs = {key: array[0].copy() for key, array in env.reset(seed=[0])[0].items()}
    claims = Claims(Radio(env.team, np.zeros(1, np.int64)).channel("roster", 0.4), obs, 12)
    oldest, sums = [], []
    for step in range(steps):
        now = np.full(5, step + 1.0)
        if step >= cut_at:
            obs["link_id"][:] = -1
        if len(rows := np.flatnonzero(np.arange(5) * 12 // 5 == step % 12)):
            oldest.append(step + 1 - claims._flood.table.records[rows[0], :, 0].min())
            sums.append(claims.read(obs, now, rows, Estimates.unknown(5, 26))[1].sum())
            claims.write(obs, now, rows, np.eye(5, 26)[rows])
        claims.spread(obs, now)
    return np.array(oldest), np.array(sums)


def test_on_a_narrow_radio_each_drone_chooses_on_the_latest_claims():
    oldest, sums = exchange_claims(96)
    assert oldest[10:].max() <= 12
    assert sums[10:] == pytest.approx(4, rel=1e-3)


def test_the_claims_of_a_drone_that_has_left_the_range_fade_slowly():
    sums = exchange_claims(48 * 6, cut_at=48)[1]
    assert 2 < sums[-1] < 3.5
