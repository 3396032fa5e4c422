"""The supervisor and the checks before arming, on simulated drones and a clock that the test controls."""

import copy

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import scenario

from flockopt import InputError
from flockopt.envs import FlockEnv
from flockopt.envs.room import Room
from flockopt.live import Limits, preflight, routes, scoring
from flockopt.live.backend import Order, Telemetry
from flockopt.live.monitors import BatteryMonitor
from flockopt.live.simulator import SimulatedDrones, Simulator
from flockopt.live.supervisor import Phase, Supervisor

PAIR = [[0, 0, 1], [1, 0, 1]]


class Rig:
    def __init__(self, starts=PAIR, grounded=False, **keys):
        env = FlockEnv(scenario(starts, **keys), physics="fast")
        env.reset(seed=0)
        self.team, self.start, self.room, self.now = env.team, env.state.position, Room(env), 0.0
        self.backend = Simulator(copy.deepcopy(env))
        if grounded:
            self.backend.drones = SimulatedDrones(env, grounded=True)
        first = self.backend.read()
        self.supervisor = Supervisor(self.team, self.room, self.start, Limits(longest_hold=5), 0.0, first, grounded)
        self.samples = []

    @property
    def position(self):
        return self.backend.read().bodies.position

    def run(self, seconds, command=(0, 0, 0), age=0.0, **faults):
        shape = self.start.shape
        commands, ages = (
            np.pad(np.broadcast_to(command, shape) * 1.0, ((0, 0), (0, 1))),
            np.broadcast_to(age, shape[:1]),
        )
        for _ in range(round(48 * seconds)):
            if self.supervisor.phase is not Phase.DOWN:
                telemetry = self.backend.read()._replace(**{key: np.array(value) for key, value in faults.items()})
                self.orders = self.supervisor.update(self.now, self.now, telemetry, commands, ages)
                self.samples.append(scoring.StepReports(self.now, *telemetry.bodies[::2], telemetry.silence < 1))
                self.backend.send(self.orders)
                self.now += 1 / 48

    def land(self):
        """Returns the landing's score."""
        self.supervisor.land(self.now, "the test says so")
        self.run(20)
        self.assert_landed("the test says so")
        return scoring.score(self.team, self.room, self.supervisor.rest, self.samples)

    def assert_landed(self, reason):
        assert reason in self.supervisor.reason and self.supervisor.phase is Phase.DOWN
        assert (self.position[:, 2] < self.team.drones.radius + 0.005).all() and (self.orders.order == Order.OFF).all()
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
        ({"variance": [6e-4, 2e-5]}, "drone 0 lost tracking"),
        ({"silence": [0.4, 0]}, "drone 0 lost its link"),
        ({"battery": [4, 2.9]}, "drone 1 has a low battery"),
        ({"age": [0, 6]}, "drone 1 has had no command for 5 s"),
    ],
)
def test_a_fault_of_one_drone_lands_all(fault, reason):
    rig = Rig()
    rig.run(1, (1, 0, 0))
    rig.run(12, (1, 0, 0), **fault)
    rig.assert_landed(reason)
    assert rig.supervisor.status.tolist() == ["landed", "landed"]


def low_at(times, volts, powered, low_voltage=3.2):
    """When the monitor first calls a battery low, if ever."""
    monitor = BatteryMonitor(Limits(), volts[:1], 0.0)
    for step in range(len(times)):
        telemetry = Telemetry(None, None, None, volts[step, None], low_voltage=low_voltage)
        if monitor.is_low(times[step], times[1], telemetry, powered[step, None]):
            return times[step]
    return None


@pytest.mark.parametrize(
    ("resting", "sag", "drain", "low_voltage", "expected"),
    [
        (4.14, 1.04, 0.0, 3.2, None),
        (3.86, 0.75, 0.0, 3.2, None),
        (4.1, 0.3, 0.01, 3.2, 62),  # 3.2 V, and two seconds
        (4.1, 0.3, 0.01, 3.35, 47),
        (4.1, 0.55, 0.01, 3.2, 50),  # 0.13 V lower, by its sag after three seconds
        (4.1, 0.9, 0.01, 3.2, 22),  # never below 3 V
    ],
)
def test_a_battery_that_sags_is_told_from_one_that_is_empty(resting, sag, drain, low_voltage, expected):
    times = np.arange(700) / 10
    dips = 0.3 * (expected is None) * (times % 5 > 4)
    found = low_at(times, resting - sag * (times > 0) - drain * times - dips, times > 0, low_voltage)
    assert found == (expected and pytest.approx(expected, abs=0.3))


def test_the_geofence_lands_them():
    rig = Rig(conditions={"geofence": [[-2, -2, 0], [2, 2, 2]]})
    rig.run(9, (0.5, 0, 0))
    rig.assert_landed("drone 1 reached the geofence")
    assert rig.position[1, 0] < 2 + rig.team.stopping_distance(0.5)


def test_stacked_drones_of_two_sizes_land_side_by_side():
    rig = Rig([[0, 0, 0.5], [0.02, 0, 1], [0, 0, 1.5]], drones={"planar": False, "radius": [0.07, 0.15]})
    figures, contacts = rig.land()
    assert np.abs(rig.position[0, :2]).max() < 0.01 and figures["min_clearance"] > 0.05 and not contacts


@pytest.mark.parametrize(
    "keys",
    [
        {"obstacles": [{"shape": "sphere", "center": [0.05, 0, 0.5], "radius": 0.3}]},
        {"obstacles": [{"shape": "box", "center": [0, 0, 0.02], "size": [1, 1, 0.04], "yaw": 30}]},
        {
            "obstacles": [{"shape": "box", "center": [-0.5, 0, 0.5], "size": [2, 3, 0.05]}],
            "conditions": {"geofence": [[-3, -3, 0], [0.55, 3, 2]]},
        },
        {"obstacles": [{"shape": "sphere", "radius": 0.3, "waypoints": [[0, -2, 0, 0.3], [4, 2, 0, 0.3]]}]},
        {"targets": [{"radius": 0.25, "height": 0.7, "waypoints": [[0, -2, 0, 1], [4, 2, 0, 1]]}]},
    ],
)
def test_a_drone_lands_beside_what_is_below_it_or_will_be(keys):
    rig = Rig([[0, 0, 1]], **keys)
    down = [
        scoring.StepReports(t, np.array([[0, 0, max(1 - 0.4 * t, 0)]]), np.zeros((1, 3)), [True])
        for t in np.arange(40) / 10
    ]
    assert scoring.score(rig.team, rig.room, rig.supervisor.rest, down).contacts[0].kind in ("obstacle", "target")
    figures, contacts = rig.land()
    assert figures["min_clearance"] > 0.04 and figures["touchdown_speed"] < 0.25 and not contacts
    assert routes.fence_gaps(rig.team, rig.position).min() > rig.team.radius


def test_the_motors_stop_on_a_floor_that_is_higher_than_expected():
    rig = Rig()
    rig.supervisor.rest = rig.supervisor.rest - 0.05
    assert rig.land().figures["duration"] < 4


def test_the_distance_between_segments_is_that_of_a_solver():
    ends = np.random.default_rng(0).integers(-2, 3, (300, 4, 3)) * 1.0  # many are parallel, or points
    ends[::9, 1] = ends[::7, 3] = 0
    solved = [lsq_linear(np.column_stack([u, -v]), b - a, (0, 1), method="bvls").fun for a, u, b, v in ends]
    np.testing.assert_allclose(
        routes.segment_distances(*ends.swapaxes(0, 1)), np.linalg.norm(solved, axis=1), atol=1e-6
    )


def test_it_takes_off_in_wind_to_the_starts_and_ignores_the_agents_until_then():
    windy = {"preset": "crazyflie", "conditions": {"wind": [1.5, 0, 0]}}
    rig = Rig([[0, 0, 1], [1, 0, 0.5], [2, 0, 0]], grounded=True, drones={"planar": False}, **windy)
    while rig.supervisor.phase is Phase.TAKING_OFF:
        rig.run(1 / 48, (1, 1, 1))
    assert rig.supervisor.phase is Phase.FLYING and np.abs(rig.position - rig.start).max() < 0.04
    assert rig.orders.order.tolist() == [Order.FLY, Order.FLY, Order.OFF]


@pytest.mark.parametrize(
    ("shift", "reason"), [((0, 0, 0), "drone 0 did not settle at its start"), ((0.6, 0, 0), "drone 0 drifted off")]
)
def test_a_take_off_that_fails_is_given_up(shift, reason):
    rig = Rig(grounded=True)
    bodies = rig.backend.read().bodies
    rig.run(0.1)
    stuck = rig.backend.read()._replace(bodies=bodies._replace(position=bodies.position + shift))
    rig.supervisor.update(20.0, 0.0, stuck, np.zeros((2, 4)), np.zeros(2))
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
