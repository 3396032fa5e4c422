"""The filter's rules, one at a time. Its kernels' helpers are plain functions, so they are called as such."""

import numpy as np
import pytest
from support import measure, scenario

import flockopt
from flockopt.controllers.base.command import MOVER_MARGIN
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings
from flockopt.controllers.safety import barriers
from flockopt.controllers.safety.projection import nearest_safe_command
from flockopt.controllers.safety.records import FilterParams, HalfSpaces, Motion
from flockopt.patches import ENDLESS, Patch

ZERO = (0.0, 0.0, 0.0)
MARGIN, RATE = 0.03, 4.0
TEAM = flockopt.Team(task="navigate", num_drones=2, edges=None, max_speed=3.0, sensing_range=6.0)
PARAMS = FilterParams.of(TEAM, MARGIN, RATE)


def motion(velocity=ZERO, pending=ZERO, mover_margin=MOVER_MARGIN):
    return Motion((0.0, 0.0, 1.0), velocity, pending, 0.0, mover_margin)


def pillar_limit(own, velocity=ZERO):
    """For a pillar whose surface is 1 m ahead in x."""
    return barriers.obstacle_limit(PARAMS, own, Patch((1.5, 0, 1), (0, 0, ENDLESS), 0.5), velocity, (-1.0, 0.0, 0.0))


def test_a_fast_drone_keeps_room_for_its_way_to_bend_as_it_brakes():
    braking_way = (2.5 - TEAM.braking * (TEAM.lag + TEAM.reaction)) ** 2 / (2 * TEAM.braking)
    passing = pillar_limit(motion((0.0, 2.5, 0.0)))
    assert passing.hard == pytest.approx(RATE * (1 - TEAM.radius - MARGIN - braking_way / 4))


def test_a_drone_brakes_sooner_for_what_moves_and_keeps_a_berth_unless_it_has_planned_to_pass():
    still, crossing = pillar_limit(motion()), pillar_limit(motion(), (0.0, 0.4, 0.0))
    assert still.hard == still.soft == pytest.approx(RATE * (1 - TEAM.radius - MARGIN))
    assert crossing.hard == pytest.approx(0.75 * still.hard)
    assert crossing.hard - crossing.soft == pytest.approx(0.75 * RATE * 0.5 * 0.4)
    assert pillar_limit(motion(mover_margin=0.0), (0.0, 0.4, 0.0)).soft == crossing.hard


def test_drones_that_pass_each_other_keep_a_wider_margin_than_a_formation():
    together, passing = (
        barriers.drone_limit(PARAMS, motion((0.0, 0.0, 0.5)), (0.5, 0.0, 0.0), (0.0, 0.0, speed), TEAM.radius, ZERO)
        for speed in (0.5, -0.5)
    )
    assert together.soft - passing.soft == pytest.approx(RATE * 0.015)


def test_a_pending_displacement_counts_against_a_neighbour_even_sideways():
    calm, turning = (
        barriers.drone_limit(PARAMS, motion(pending=pending), (0.5, 0.0, 0.0), ZERO, TEAM.radius, ZERO)
        for pending in (ZERO, (0.0, 0.08, 0.0))
    )
    assert calm.hard - turning.hard == pytest.approx(RATE * 0.02)


def test_a_turn_is_cut_short_where_braking_needs_the_tilt():
    spaces = HalfSpaces(np.array([[1.0, 0, 0]]), *np.full((3, 1), 1.5))
    velocity = np.array([2.0, 1.5, 0])
    change = nearest_safe_command(PARAMS, spaces, 1, tuple(velocity), (1.5, -2.0, 0.0)) - velocity
    pursued = change * min(PARAMS.max_effort / np.linalg.norm(change), 1)
    assert pursued[0] < -0.49
    assert pursued[1] < 0


@pytest.mark.parametrize(("beside", "height"), [(0.0, 0.15), (0.36, 0.075), (0.6, 0.0)])
def test_a_drone_under_another_keeps_higher_above_the_floor(beside, height):
    source = scenario([[0, 0, 0.5], [beside, 0, 1.3]], drones={"planar": False}, conditions={"downwash": True})
    env = flockopt.make_env(source, physics="fast")
    neighbors = Neighbors.of(env.reset(seed=0)[0])
    params = FilterParams.of(env.unwrapped.team, MARGIN, RATE)
    assert barriers.sag_under_wakes(params, (0.0, 0.0, 0.5), neighbors, 0) == pytest.approx(height, abs=0.005)
    assert barriers.sag_under_wakes(params, (beside, 0.0, 1.3), neighbors, 1) == 0


def test_a_drone_makes_room_for_a_teammate_that_an_obstacle_pushes_at_it():
    coming = {"shape": "cylinder", "radius": 0.2, "interpolation": "linear", "waypoints": [[0, -0.4, 0], [10, 2.6, 0]]}
    observation = flockopt.make_env(scenario([[0, 0], [0.2, 0]], obstacles=[coming]), physics="fast").reset(seed=0)[0]
    around = Surroundings(Neighbors.of(observation), Obstacles.of(observation), 1)
    push = barriers.push_on(PARAMS, (0.2, 0.0, 1.0), around, (0.0, 0.0, 1.0))
    alone, pushed = (
        barriers.drone_limit(PARAMS, motion(), (-0.2, 0.0, 0.0), ZERO, TEAM.radius, each) for each in (ZERO, push)
    )
    assert 0.2 < push[0] < 0.3
    assert pushed.soft == pytest.approx(alone.soft - push[0])
    assert pushed.soft < 0 < alone.soft


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("seed", [121, 866])
def test_a_late_drone_is_not_squeezed_between_its_formation_and_an_obstacle(seed):
    assert measure("moving-obstacles", seed=seed, latency=0.125)["first_contact"] is None
