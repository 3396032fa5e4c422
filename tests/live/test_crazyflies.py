"""The station and the real cflib against stand-ins, with each fault injected. No test waits for the wall clock."""

import math
import socket
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from live_support import FAULT_TIME, ONE, Bench, rehearsal, reset_env
from support import scenario, wait_for

import flockopt
from flockopt import live
from flockopt.live import crazyflie, crazyflies, crtp, onboard

pytest.importorskip("cflib")
TABLE = {"shape": "box", "center": [1.0, 0.0, 0.15], "size": [0.5, 0.5, 0.04]}


@pytest.fixture(autouse=True)
def brisk_polling(monkeypatch):
    """The library's threads look once a second whether they are to end, and closing a link waits for them."""
    from cflib.crtp import udpdriver

    class Socket(socket.socket):
        def settimeout(self, seconds):
            super().settimeout(min(seconds, 0.02))

    receive = udpdriver.UdpDriver.receive_packet
    monkeypatch.setattr(udpdriver, "socket", SimpleNamespace(**vars(socket) | {"socket": Socket}))
    monkeypatch.setattr(udpdriver.UdpDriver, "receive_packet", lambda link, wait=0: receive(link, min(wait, 0.02)))


def test_a_whole_flight_of_a_mixed_team_that_turns(tmp_path):
    class Turning(flockopt.DroneController):
        def command(self, obs):
            return [0.0, 0.3, 0.0, 1.0]

    drones = {"action": "velocity-yaw", "airframe": ["cf21-brushless", "ideal"], "max_speed": [0.4, 0.8]}
    source = scenario([[0, 0, 0.4], [1, 0, 0.4]], [[0, 1, 0.4], [1, 1, 0.4]], drones=drones, duration=2.0)
    keywords = {"tracker": lambda lab: lab.stand_ins.poses, "source": source, "controller": ["direct", Turning]}
    with rehearsal("turned:0:120", **keywords) as (flight, drones):
        flight.run(save=tmp_path / "live.npz")
        wait_for(lambda: not drones.drones[0].armed)
        assert drones.grounded.all() and not drones.crashes
        np.testing.assert_allclose([drone.external_position for drone in drones.drones], drones.positions, atol=0.02)
    for drone in drones.drones:
        assert drone.parameters["stabilizer.controller"] == crtp.PID and drone.parameters["kalman.dragB_y"] > 0.38
        assert drone.idling < 0.5
    rollout = flockopt.Rollout.load(tmp_path / "live.npz")
    report = rollout.settings["live"]
    assert report["drones"] == ["landed"] * 2 and report["crashes"] == []
    assert report["landing"]["touchdown_speed"] < 0.3 and report["take_off"]["min_clearance"] == pytest.approx(
        0.85, abs=0.02
    )
    assert rollout["take_off_position"][0, :, 2].max() < 0.02 and rollout["landing_position"][-1, :, 2].max() < 0.025
    np.testing.assert_allclose(rollout["yaw"][-1], [math.radians(120), 1.8], atol=0.2)
    np.testing.assert_allclose(rollout["velocity"][-1, :, 1], [0.37, 0.28], atol=0.04)
    assert np.abs(rollout["position"] - flight.simulate()["position"]).max() < 0.06
    assert flight.team.drones.radius.tolist() == [0.078, 0.0691]
    assert flight.team.like(1).stopping_distance(1.0) > 0.45, "`ideal` stops sooner, but the real drone does not"


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("degrees", [45, 90, 180])
def test_a_turned_drone_is_found_at_a_low_hover_and_set_down(degrees):
    with Bench(f"turned:0:{degrees}", tracker=lambda lab: lab.stand_ins.positions) as bench:
        bench.take_off()
        bench.assert_landed("drone 0 does not face along x, or cannot hold a course")
        assert np.abs(bench.path).max() < 0.2


def test_a_turned_drone_that_is_let_through_runs_away_and_only_its_motors_are_stopped():
    with Bench("turned:1:90", source=scenario([[0, 0, 0.3], [9, 0, 1.2]]), heading_tolerance=180) as bench:
        bench.take_off()
        bench.fly(9, (0.5, 0, 0, 0))
        bench.land()
        bench.sleep_until(bench.now() + 1 / 48)
        assert bench.supervisor.status.tolist() == ["landed", "stopped"]
        assert [drone.locked for drone in bench.stand_ins.drones] == [False, True]


def test_lost_tracking_is_noticed_within_a_second_and_the_blind_landing_stays_near():
    with Bench(f"tracking:0:{FAULT_TIME}") as bench:
        bench.take_off()
        bench.fly(9, (1, 0, 0, 0))
        bench.assert_landed("drone 0 lost tracking")
        assert 0.5 < bench.since_arming("landing") - FAULT_TIME < 1.0
        after = round(48 * (bench.since_arming("down") - bench.since_arming("drone 0 lands by itself")))
        assert math.dist(bench.path[-after][0, :2], bench.path[-1][0, :2]) < 0.3
        assert np.diff(bench.powered).sum() == 2, "no repeated order starts the motors again"


@pytest.mark.parametrize("seconds", [0.5, 1.3])
def test_after_a_dropout_the_drone_is_steered_to_a_clear_place(seconds):
    """After the longer one, the firmware has deleted its log blocks."""
    source = scenario([[0, 0, 0.4]], obstacles=[TABLE | {"center": [0.85, 0, 0.15]}])
    with Bench(f"radio:0:{FAULT_TIME}:{FAULT_TIME + seconds}", source=source) as bench:
        bench.take_off()
        bench.fly(9, (0.4, 0, 0, 0))
        bench.assert_landed("drone 0 lost its link")
        assert not any("by itself" in event.text for event in bench.supervisor.events)
        assert np.abs(bench.path[-1][0, :2] - [0.85, 0]).max() > 0.25 + 0.069


def test_a_link_that_the_library_closes_is_opened_again():
    with Bench() as bench:
        bench.take_off()
        drone = bench.crazyflies.drones[0]
        drone._cf._link_error_cb("Too many packets lost")
        logs = drone._logs
        bench.fly(1 / 48)
        wait_for(lambda: drone._logs is not logs and all(config.started for config in drone._logs))
        bench.fly(1)
        bench.assert_landed("the test is over")


def test_the_radio_driver_outlasts_thousands_of_lost_packets():
    from cflib.crtp import radiodriver

    with Bench() as bench:
        bench.crazyflies.connect()
    errors, sent, enough = [], [], threading.Event()

    def send_packet(packet):
        sent.append(len(sent) > 5000 and enough.set())
        return SimpleNamespace(ack=False, data=())

    link = SimpleNamespace()
    driver = radiodriver._RadioDriverThread(
        SimpleNamespace(send_packet=send_packet), *[None] * 3, errors.append, link, None
    )
    driver.start()
    assert enough.wait(300)
    driver.stop()
    assert not errors


def test_reports_that_keep_coming_but_late_land_the_team():
    with Bench(f"late:0:{FAULT_TIME}") as bench:
        bench.take_off()
        bench.fly(9)
        drone = bench.crazyflies.drones[0]
        assert bench.now() - drone._arrived[crazyflie.MOTION] < 0.1
        assert bench.since_arming("landing") - FAULT_TIME < 0.8
        bench.assert_landed("drone 0 lost its link", ["lost"])  # it is down before its reports say so


def test_a_time_stamp_may_wrap_and_drift():
    clock = crazyflie.DroneClock()
    for step in range(3000):
        made = 100.0 + step
        stamp = round(2**24 - 5000 + 999.9 * step) % 2**24
        assert clock.moment(stamp, made + (0.4 if step % 7 == 3 else 0.0)) == pytest.approx(made, abs=0.002)


def test_a_drone_whose_radio_dies_at_speed_comes_down_inside_the_geofence():
    source = scenario([[0, 0, 1.0]], conditions={"geofence": [[-3, -3, 0], [3, 3, 3]]})
    with Bench("radio:0:6", source=source) as bench:
        bench.take_off()
        bench.fly(9, (1, 0, 0, 0))
        bench.land()
        assert bench.supervisor.status.tolist() == ["lost"] and bench.stand_ins.drones[0].locked
        assert bench.stand_ins.crashes and 2.0 < np.max(bench.path) < 3 - 0.069


def test_a_drone_that_is_not_heard_lands_by_itself_beside_a_crashed_one():
    source = scenario([[0, 0, 0.4], [0, 1, 0.4]], obstacles=[{"shape": "cylinder", "center": [0.6, 1], "radius": 0.1}])
    with Bench(f"telemetry:0:{FAULT_TIME + 0.5}", source=source) as bench:
        bench.take_off()
        bench.fly(9, (0.3, 0, 0, 0))
        bench.land()
        assert bench.supervisor.reason == "drone 1 has crashed" and bench.stand_ins.grounded.all()
        assert bench.supervisor.status.tolist() == ["lost", "crashed"]
        assert "drone 1 hit obstacle 0" in bench.stand_ins.crashes[0] and "drone 0" not in str(bench.stand_ins.crashes)


def test_a_tracker_that_hangs_does_not_hold_up_the_landing():
    released = threading.Event()

    def tracker(lab):
        if not lab.waits_for_tracker:
            released.wait()
        return lab.stand_ins.poses

    with Bench(tracker=tracker) as bench:
        bench.take_off()
        bench.waits_for_tracker = False
        bench.fly(9)
        bench.assert_landed("drone 0 lost tracking")
    released.set()


def test_a_drone_that_stands_in_mid_flight_has_its_motors_off_and_is_armed_again():
    with Bench(source=scenario([[0, 0, 0.2]], drones={"airframe": "cf21-brushless", "planar": False})) as bench:
        bench.take_off()
        drone = bench.stand_ins.drones[0]
        bench.fly(1.5, (0, 0, -0.2, 0))
        bench.fly(5.5)
        assert bench.stand_ins.grounded.all() and drone.idling < 0.5 and not (drone.armed or drone.locked)
        bench.fly(1.5, (0, 0, 0.4, 0))
        assert bench.stand_ins.positions[0, 2] > 0.2
        bench.assert_landed("the test is over")


def test_a_second_ctrl_c_stops_the_motors_and_the_report_says_what_came_of_it():
    with rehearsal(source=ONE) as (flight, drones):
        flight.run(lambda: flight.steps >= 10 and flight.interrupt())  # in every step from then on
        assert drones.drones[0].locked and drones.positions[0, 2] > 0.3
    report = flight.report()
    assert (report["ending"], report["drones"]) == ("Ctrl-C", ["stopped"])
    assert "drone 0 fell from 0.3" in report["crashes"][0] and flight.rollout().metrics["failure"] == "contact"


class Stubborn(dict):
    def __setitem__(self, key, value):
        pass


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda drone: vars(drone).update(voltage=3.6, locked=True), r"drone 0 has 3\.60 V.*drone 0 is locked"),
        (lambda drone: vars(drone).update(protocol_version=10), "old firmware.*flash 2026.04"),
        (lambda drone: vars(drone).update(parameters=Stubborn(drone.parameters)), "controller to 1, but reads back 2"),
        (lambda drone: vars(drone).update(arm=lambda armed: None), "drone 0 did not confirm that it is armed"),
    ],
)
def test_a_drone_that_is_unfit_never_leaves_the_floor(spoil, message):
    with Bench(source=scenario([[0, 0, 0.4]], drones={"airframe": "cf21-brushless"})) as bench:
        drone = bench.stand_ins.drones[0]
        spoil(drone)
        with pytest.raises(flockopt.UnavailableError, match=message):
            bench.take_off()
        assert not drone.armed and not drone.idling


def test_the_estimator_is_reset_and_nothing_is_armed_by_the_checks():
    with Bench(source=scenario([[0, 0, 0.4]], drones={"airframe": "cf21-brushless"})) as bench:
        drone = bench.stand_ins.drones[0]
        drone.estimator = onboard.Estimator(heading_error=1.0)  # as a flight before may have left it
        bench.station.check()
        assert drone.estimator.heading_error == pytest.approx(0) and not drone.armed


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (scenario([[1, 0, 0.6]], obstacles=[TABLE]), "drone 0 cannot climb to its start: obstacle 0 is in the way"),
        (scenario([[0, 0, 0.4], [0.1, 0, 1]]), "drones 0 and 1 would pass within 0.10 m"),
        (
            scenario(
                [[7, 0, 0.6]], [[0, 0, 0.6]], obstacles=[TABLE | {"center": [0, 0, 0.15], "size": [12, 12, 0.04]}]
            ),
            "drone 0 could not land from .0.00, 0.00, 0.60.",
        ),
    ],
)
def test_a_flight_with_no_clear_way_up_or_down_is_refused_before_anything_starts(source, message):
    with rehearsal(source=source) as (flight, _), pytest.raises(live.PreflightError, match=message):
        flight.run()
    assert not flight.agent_pids and flight.report()["ending"] == "not armed"


def test_bad_uris_and_a_missing_geofence_are_refused_before_any_link_opens(monkeypatch):
    monkeypatch.setattr(crazyflies, "_import_cflib", lambda only_udp: None)
    radios = [f"radio://0/80/2M/E7E7E7E70{k}" for k in range(6)]
    for uris, message in [
        (radios[:1], "give 2 different URIs"),
        (radios[:2], "geofence"),
        (["a", "b"], "must be like"),
    ]:
        with pytest.raises(flockopt.InputError, match=message):
            live.Crazyflies(reset_env(), uris)
    fenced = {"num_drones": 6, "geofence": [[-9, -9, 0], [9, 9, 2]]}
    for tracker, message in [(None, "420 packets a second.*at most 5 drones"), (list, "576 packets.*at most 3")]:
        with pytest.warns(UserWarning, match=message):
            live.Crazyflies(reset_env("open", **fenced), radios, tracker)
