"""Flying among obstacles that move, stand or leave, and with sensing that is partial and noisy."""

import numpy as np
import pytest
from support import measure, scenario

import flockopt
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.controllers.safety.filter import SafetyFilter

FLYERS = [("direct", True), ("dmpc", False)]
PERSON = 0.25  # m; its radius


def box(x, y, width, depth):
    return {"shape": "box", "center": [x, y], "size": [width, depth]}


def person(*waypoints):
    return {"shape": "cylinder", "radius": PERSON, "interpolation": "linear", "waypoints": list(waypoints)}


def flown(source, name="direct", safety=True, **keys):
    return flockopt.fly(source, name, safety=safety, physics="fast", **keys)


@pytest.mark.parametrize(("name", "safety"), FLYERS)
@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize(("speed", "sight"), [(0.8, 1.0), (3.0, 6.0)])
def test_what_comes_dead_ahead_is_sidestepped_and_not_fled(name, safety, planar, speed, sight):
    seconds = 2 * (sight + 1) / speed
    coming = person([0, 0, -sight - 1], [seconds, 0, sight + 1])
    drones = {"sensing_range": sight, "planar": planar}
    flight = flown(scenario([[0, 0]], obstacles=[coming], drones=drones, duration=seconds + 4), name, safety)
    assert flight.metrics["success"]
    assert flight["position"][:, 0, 1].max() < 0.7


@pytest.mark.parametrize(("name", "safety"), FLYERS)
def test_a_drone_by_a_wall_steps_into_the_room_and_back(name, safety):
    walls = [box(0, -0.3, 8, 0.2), box(2.5, 2, 0.2, 4.4)]
    passing = person([0, -3, 0.15], [10, 2, 0.15])
    flight = flown(
        scenario([[0, 0]], obstacles=[*walls, passing], drones={"sensing_range": 3}, duration=18), name, safety
    )
    assert flight.metrics["success"]
    assert flight["position"][:, 0, 1].max() > 0.4
    assert flight["position"][:, 0, 0].max() < 0.7


def sidestep_clears(start, speed, sight, walls):
    """Whether a drone that sets off sideways at first sight, with a lag, gets clear of a person that comes along x."""
    seen_at = max((start[0] - PERSON - np.sqrt(max(sight**2 - start[1] ** 2, 0))) / speed, 0.0)
    time = np.arange(0, 12, 0.01)
    since = np.maximum(time - seen_at - 0.15, 0)  # the time to tilt
    for side in (-1, 1):
        room = min((side * wall - 0.15 for wall in walls if side * wall > 0), default=9)
        y = side * np.minimum(since - 0.35 * (1 - np.exp(-since / 0.35)), room)
        if np.hypot(start[0] - speed * time, start[1] - y).min() > PERSON + 0.063 + 0.08:
            return True
    return False


@pytest.mark.parametrize(("name", "safety"), FLYERS)
def test_a_drone_that_a_plain_sidestep_would_save_is_not_touched(name, safety):
    rng, tried = np.random.default_rng(0), 0
    while tried < 30:
        speed, sight, start = rng.uniform(0.3, 3), rng.uniform(1, 4), (5.0, rng.uniform(-0.3, 0.3))
        faces = [rng.choice([-1, 1]) * rng.uniform(0.15, 0.9)] if rng.random() < 0.7 else []
        behind = [box(-rng.uniform(0.3, 1.0), 0, 0.2, 6)] if rng.random() < 0.4 else []  # which makes a corner
        if not sidestep_clears(start, speed, sight, faces):
            continue
        tried += 1
        seconds = 6.0 / speed
        walls = [box(0, face + 0.1 * np.sign(face), 12, 0.2) for face in faces] + behind
        coming = person([0, *start], [seconds, -1.0, start[1]])
        source = scenario([[0, 0]], obstacles=[*walls, coming], drones={"sensing_range": sight}, duration=seconds)
        assert measure(source, name, safety=safety)["first_contact"] is None, (speed, sight, start, faces, behind)


@pytest.mark.parametrize(("name", "safety"), FLYERS)
def test_with_no_way_out_it_is_the_person_that_touches_and_no_wall_or_teammate(name, safety):
    tube = [box(0, 0.3, 8, 0.2), box(0, -0.3, 8, 0.2), box(1.1, 0, 0.2, 0.8)]
    source = scenario([[0, 0], [0.4, 0]], obstacles=[*tube, person([0, -2, 0], [3, 1, 0])], duration=3)
    env = flockopt.make_env(source, physics="fast")
    policy, observation, over = flockopt.make_controller(name, env, safety), env.reset(seed=0)[0], False
    while not over:
        observation, _, hit, late, _ = env.step(policy(observation))
        over = hit or late
    first = env.unwrapped.contacts[0]
    assert (first.kind, first.other) == ("obstacle", len(tube))


TWO_DOORS = [box(0, -1.6, 0.3, 2.8), box(0, 1.1, 0.3, 1.8), box(0, 2.7, 0.3, 0.6)]
ROOM = {"geofence": [[-3, -3], [3, 3]]}


@pytest.mark.parametrize("blocker", ["standing", "creeping", "dropped out"])
def test_whatever_blocks_a_door_sends_the_drone_to_the_other(blocker):
    keys = {"conditions": ROOM, "duration": 30, "on_collision": "continue"}
    if blocker == "dropped out":
        network = {"range": 3, "outages": [{"drone": 1, "start": 0.1}]}
        source = scenario([[-2, 0], [0, 0]], [[2, 0], [0, 0]], obstacles=TWO_DOORS, network=network, **keys)
    else:
        legs = [[0, 1.0, 0], [1, 0.1, 0]] if blocker == "standing" else [[0, 0.2, 0], [30, -0.2, 0]]
        source = scenario([[-2, 0]], [[2, 0]], obstacles=[*TWO_DOORS, person(*legs)], **keys)
    flight = flown(source)
    assert flight.metrics["success"]
    assert flight["position"][:, 0, 1].max() > 2


def test_a_door_that_was_blocked_is_tried_again():
    walls = [box(0, -1.6, 0.2, 2.8), box(0, 1.6, 0.2, 2.8)]
    leaving = person([0, 0, 0], [9, 0, 0], [12, 2, -2])
    flight = flown(scenario([[-1.5, 0]], [[1, 2.7]], obstacles=[*walls, leaving], conditions=ROOM, duration=45))
    assert flight.metrics["success"] and not flight.metrics["unreachable"]


def test_a_long_wall_is_followed_at_cruising_speed():
    flight = flown(scenario([[-2, 0]], [[2, 0]], obstacles=[box(0, 0, 0.6, 16)], duration=30))
    assert flight.metrics["success"]
    assert flight.metrics["settling_time"] < 1.3 * (16 + 4)


def test_a_search_that_takes_many_steps_is_not_called_unreachable():
    slabs = [([14.4, 15, 2], [28.8, 30, 0.2]), ([29.4, 14.4, 2], [1.2, 28.8, 0.2])]  # with a hatch in the far corner
    source = scenario(
        [[1, 1, 1]],
        [[1, 2, 3]],
        obstacles=[{"shape": "box", "center": center, "size": size} for center, size in slabs],
        conditions={"geofence": [[0, 0, 0], [30, 30, 4]]},
        known_map=True,
        duration=110,
    )
    env = flockopt.make_env(source, physics="fast")
    policy, observation, info = flockopt.make_controller("direct", env), env.reset(seed=0)[0], {}
    while "is_success" not in info:
        observation, *_, info = env.step(policy(observation))
        assert not policy.unreachable.any()
    assert info["is_success"]


def test_under_occlusion_a_wall_hides_a_pillar_and_shows_only_its_near_part():
    obstacles = [box(0.5, 8, 0.2, 20), {"shape": "cylinder", "center": [0.9, 0], "radius": 0.1}]
    source = scenario([[0, 0]], obstacles=obstacles)
    kind, honest = (flockopt.make_env(source, physics="fast", occlusion=on).reset(seed=0)[0] for on in (False, True))
    assert (kind["obstacle_mask"].sum(), honest["obstacle_mask"].sum()) == (2, 1)
    assert kind["obstacle_center"][0, 0, 1] == 8
    assert abs(honest["obstacle_center"][0, 0, 1]) < 1


def test_the_map_stays_small_under_occlusion_and_noise():
    env = flockopt.make_env("doorway", physics="fast", num_drones=2, occlusion=True, obstacle_noise=0.01, duration=20)
    policy = flockopt.make_controller("direct", env, safety=False, planner=True)
    observation, sizes = env.reset(seed=0)[0], []
    for step in range(20 * 48):
        observation, *_ = env.step(policy(observation))
        if step in (12 * 48, 19 * 48):
            sizes.append(len(policy.occupied(0)))
    assert 0 < sizes[1] <= 1.1 * sizes[0] < 500


def test_a_passage_too_narrow_for_a_presets_margin_is_warned_of():
    with pytest.warns(UserWarning, match="margin"):
        flockopt.make_env("corridor", physics="fast", preset="lighthouse")


LANE = [box(0, 0.4, 6, 0.2), box(-1.65, -0.4, 2.7, 0.2), box(1.65, -0.4, 2.7, 0.2)]
NICHE = [box(-0.4, -0.8, 0.2, 1), box(0.4, -0.8, 0.2, 1), box(0, -1.4, 1, 0.2)]


def pacing(a, b, speed, seconds):
    leg = np.linalg.norm(np.subtract(a, b)) / speed
    return person(*([k * leg, *(b if k % 2 else a)] for k in range(int(seconds / leg) + 2)))


@pytest.mark.parametrize(("name", "safety"), FLYERS)
def test_drones_let_a_person_by_in_a_niche(name, safety):
    keys = {"conditions": {"geofence": [[-5, -1.5], [5, 0.5]]}, "drones": {"sensing_range": 3}, "duration": 45}
    obstacles = [*LANE, *NICHE, pacing([2.6, 0], [-2.6, 0], 0.4, 45)]
    flight = flown(scenario([[-3.5, 0], [4, -1]], [[4, 0], [-4, -1]], obstacles=obstacles, **keys), name, safety)
    assert flight.metrics["success"]
    in_niche = (np.abs(flight["position"][..., 0]) < 0.3) & (flight["position"][..., 1] < -0.35)
    assert in_niche.any()


def test_a_drone_passes_a_person_in_a_lane_that_has_room_for_both():
    walls = [box(0, 0.55, 8, 0.2), box(0, -0.55, 8, 0.2)]
    keys = {"conditions": {"geofence": [[-6, -0.6], [6, 0.6]]}, "drones": {"sensing_range": 3}, "duration": 16}
    flight = flown(scenario([[-3, 0]], [[3, -0.3]], obstacles=[*walls, person([0, 3, 0.15], [16, -5, 0.15])], **keys))
    assert flight.metrics["success"]
    assert flight["position"][4 * 48 :, 0, 0].min() > -2  # it is not driven back out of the lane


def test_a_batch_among_people_flies_as_its_worlds_do_alone():
    pairing = Pairing("patrol", "direct", True, None, {"duration": 6, "loss": 0.2})
    together = [episode.metrics["slot_error"] for episode in fly_batch(pairing, [0, 1], "fast")]
    assert together == [next(iter(fly_batch(pairing, [seed], "fast"))).metrics["slot_error"] for seed in (0, 1)]


def test_a_person_who_has_left_is_in_nobodys_way():
    source = scenario([[0, 0]], [[3, 0]], obstacles=[person([0, 3, 1], [1, 3, 0]) | {"vanish": True}], duration=6)
    assert measure(source)["success"]


def test_coarse_positions_do_not_lead_into_a_patrol():
    assert not measure("patrol", seed=1, duration=10, preset="lighthouse")["collisions"]


@pytest.mark.parametrize("angle", [-0.3, 0.0, 0.3])
def test_a_person_who_is_faster_than_the_drone_and_turns_on_it_while_passing_misses_it(angle):
    way = 1.4 * np.array([np.sin(angle), -np.cos(angle)])
    turn = -way / 1.4 * 0.55  # without a buffer zone the drone is still at the origin then
    walk = person([0, *(turn - [3.5, 0])], [2.5, *turn], [5, *(turn + 2.5 * way)])
    assert not measure(scenario([[0, 0]], obstacles=[walk], drones={"sensing_range": 3}, duration=4))["collisions"]


def test_a_cornered_drone_backs_away_and_so_is_spared_by_a_person_who_turns():
    tube = [box(0, 0.4, 8, 0.2), box(0, -0.4, 8, 0.2), box(0.6, 0, 0.2, 1)]
    source = scenario([[0, 0]], obstacles=[*tube, person([0, -1, 0], [2, 0.05, 0], [4, -1, 0])], duration=3)
    assert not measure(source, planner=False)["collisions"]


@pytest.mark.filterwarnings("error")
def test_a_person_who_comes_after_the_flight_is_not_said_to_stand_still():
    scenario([[0, 0]], obstacles=[person([9, 2, 0], [10, 3, 0]) | {"vanish": True}], duration=5)


def test_a_drone_lets_a_stream_of_runners_pass_and_then_crosses():
    lines = [(1.5 * k, 2.5 + 1.1 * lane) for k in range(6) for lane in range(3)]
    runners = [person([0, -1 - 2.5 * start, y], [14, 34 - 2.5 * start, y]) for start, y in lines]
    flight = flown(scenario([[0, 0]], [[0, 7]], obstacles=runners, drones={"sensing_range": 3}, duration=20))
    assert flight.metrics["success"]
    assert flight["position"][: 8 * 48, 0, 1].max() < 2


@pytest.mark.parametrize("is_dodging", [False, True])
def test_the_filter_leaves_a_manoeuvre_round_a_runner_to_the_planner(is_dodging):
    class Manoeuvring(flockopt.Controller):
        def command(self, obs):
            return np.array([[0.4, 0, 0]])

        def _hand_down(self, command):
            return command._replace(is_dodging=np.array([is_dodging]))

    source = scenario([[0, 0]], obstacles=[person([0, 2.5, 0], [2, -2.5, 0])], drones={"sensing_range": 3})
    env = flockopt.make_env(source, physics="fast").unwrapped
    action = SafetyFilter(Manoeuvring(env.team), planner=False)(env.reset(seed=0)[0])
    assert np.allclose(action, [0.4, 0, 0]) == is_dodging
