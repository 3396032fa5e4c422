"""The supervisor and the checks before arming, on simulated drones and a clock that the test controls."""

import copy

import numpy as np
import pytest
from support import scenario

from flockopt import InputError
from flockopt.envs import FlockEnv
from flockopt.live import Limits, preflight
from flockopt.live.backend import Order
from flockopt.live.simulator import SimulatedDrones, Simulator
from flockopt.live.supervisor import Phase, Supervisor

PAIR = [[0, 0, 1], [1, 0, 1]]


class Rig:
    def __init__(self, starts=PAIR, grounded=False, **keys):
        env = FlockEnv(scenario(starts, **keys), physics="fast")
        env.reset(seed=0)
        self.team, self.start, self.now = env.team, env.state.position, 0.0
        self.backend = Simulator(copy.deepcopy(env))
        if grounded:
            self.backend.drones = SimulatedDrones(env, grounded=True)
        self.supervisor = Supervisor(self.team, self.start, Limits(longest_hold=5), 0.0, airborne=not grounded)

    @property
    def position(self):
        return self.backend.read().bodies.position

    def run(self, seconds, command=(0, 0, 0), age=0.0, **faults):
        shape = self.start.shape
        for _ in range(round(48 * seconds)):
            telemetry = self.backend.read()._replace(**{key: np.array(value) for key, value in faults.items()})
            commands, ages = np.broadcast_to(np.array(command, float), shape), np.broadcast_to(age, shape[:1])
            self.orders = self.supervisor.update(self.now, telemetry, commands, ages)
            self.backend.send(self.orders)
            self.now += 1 / 48

    def assert_landed(self, reason):
        assert reason in self.supervisor.reason and self.supervisor.phase is Phase.DOWN
        assert (self.position[:, 2] < self.team.radius + 0.002).all() and (self.orders.order == Order.OFF).all()
        assert not self.backend.drones.flight.crashes


@pytest.mark.parametrize("stale", [{"command": (1, 0, 0), "age": [0.2, 0]}, {"command": [[np.nan, 0, 0], [1, 0, 0]]}])
def test_a_drone_with_no_fresh_command_holds_and_then_goes_on(stale):
    rig = Rig()
    rig.run(2, (1, 0, 0))
    before = rig.position
    rig.run(3, **stale)
    assert rig.supervisor.status.tolist() == ["holding", "flying"]
    moved = (rig.position - before)[:, 0]
    assert moved[0] < rig.team.stopping_distance(1.0) and moved[1] > 2.9
    assert np.linalg.norm(rig.backend.read().bodies.velocity[0]) < 0.01
    rig.run(1, (1, 0, 0))
    assert rig.supervisor.status.tolist() == ["flying"] * 2 and rig.backend.read().bodies.velocity[0, 0] > 0.8


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"tracked": [True, False]}, "drone 1 lost tracking"),
        ({"silence": [0.4, 0]}, "drone 0 lost its link"),
        ({"battery": [4, 3.1]}, "drone 1 has a low battery"),
        ({"age": [0, 6]}, "drone 1 has had no command for 5 s"),
    ],
)
def test_a_fault_of_one_drone_lands_all(fault, reason):
    rig = Rig()
    rig.run(1, (1, 0, 0))
    rig.run(9, (1, 0, 0), **fault)
    rig.assert_landed(reason)
    assert rig.supervisor.status.tolist() == ["lost" if "silence" in fault else "landed", "landed"]


def test_a_dip_of_the_voltage_is_no_fault():
    rig = Rig()
    for _ in range(3):
        rig.run(0.8, battery=[3.0, 3.0])
        rig.run(0.1)
    assert rig.supervisor.phase is Phase.FLYING


def test_the_geofence_lands_them():
    rig = Rig(conditions={"geofence": [[-2, -2, 0], [2, 2, 2]]})
    rig.run(9, (0.5, 0, 0))
    rig.assert_landed("drone 1 reached the geofence")
    assert rig.position[1, 0] < 2 + rig.team.stopping_distance(0.5)


def test_stacked_drones_land_side_by_side():
    rig = Rig([[0, 0, 0.5], [0.02, 0, 1], [0, 0, 1.5]], drones={"planar": False})
    rig.supervisor.land(0.0, "the test says so")
    rig.run(10)
    rig.assert_landed("the test says so")
    assert np.abs(rig.position[0, :2]).max() < 0.01


def test_it_takes_off_to_the_starts_and_ignores_the_agents_until_then():
    rig = Rig([[0, 0, 1], [1, 0, 0.5], [2, 0, 0]], grounded=True, drones={"planar": False})
    while rig.supervisor.phase is Phase.TAKING_OFF:
        rig.run(1 / 48, (1, 1, 1))
    assert rig.supervisor.phase is Phase.FLYING and np.abs(rig.position - rig.start).max() < 0.03
    assert rig.orders.order.tolist() == [Order.FLY, Order.FLY, Order.OFF]


@pytest.mark.parametrize(
    ("shift", "reason"), [((0, 0, 0), "drone 0 did not settle at its start"), ((0.6, 0, 0), "drone 0 drifted off")]
)
def test_a_take_off_that_fails_is_given_up(shift, reason):
    rig = Rig(grounded=True)
    bodies = rig.backend.read().bodies
    rig.run(0.1)
    stuck = rig.backend.read()._replace(bodies=bodies._replace(position=bodies.position + shift))
    rig.supervisor.update(20.0, stuck, np.zeros((2, 3)), np.zeros(2))
    assert reason in rig.supervisor.reason


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda sample, step: sample, None),
        (lambda sample, step: sample._replace(battery=np.array([4, 3.65])), "drone 1 has 3.65 V"),
        (lambda sample, step: sample._replace(tracked=np.array([step != 5, True])), "drone 0 is not tracked"),
        (lambda sample, step: sample._replace(silence=np.array([0, step % 12 / 48])), "drone 1 reports too seldom"),
        (lambda sample, step: moved(sample, [0.002 * step, 0, 0]), "drone 0 has an estimate that has not settled"),
        (lambda sample, step: moved(sample, [0, 0.2, 0]), "drone 0 stands at (0.00, 0.20), and must stand at (0.00,"),
        (lambda sample, step: moved(sample, [0, 0, 0.7]), "must stand on the floor"),
    ],
)
def test_the_checks_before_arming(change, problem):
    rig = Rig(grounded=True)
    samples = [change(rig.backend.read(), step) for step in range(48)]
    found = preflight.problems(rig.team, rig.start, Limits(), samples)
    assert [problem in each for each in found] == [True] * bool(problem)


def moved(sample, shift):
    position = sample.bodies.position + np.array([shift, [0, 0, 0]])
    return sample._replace(bodies=sample.bodies._replace(position=position))


def test_a_weak_battery_gets_a_warning_and_a_bad_limit_an_error():
    with pytest.warns(UserWarning, match="drone 0 has only 3.75 V"):
        preflight.warn_of_weak_batteries(Limits(), Rig().backend.read()._replace(battery=np.array([3.75, 4])))
    with pytest.raises(InputError, match="low_battery must be a positive number"):
        Limits(low_battery=float("nan"))
