import json
import os

import numpy as np
import pytest
from support import measure

import flockopt
from flockopt.controllers.assembly import registry
from flockopt.scripts.examples import plugin

EXAMPLE = f"{plugin.__file__}:AverageTracking"


@pytest.mark.parametrize("name", flockopt.list_controllers())
def test_every_controller_conforms(name):
    flockopt.check_controller(name)


class Peeking(flockopt.Controller):
    def command(self, obs):
        return (obs["position"].mean(axis=0) - obs["position"]) / 10


class Gossiping(flockopt.DroneController):
    board = np.zeros((12, 3))

    def start(self, obs):
        self.board[:] = 0

    def command(self, obs):
        self.board[self.index] = obs["position"]
        return self.board[0] / 10


class Unseeded(flockopt.DroneController):
    def command(self, obs):
        return np.random.default_rng().normal(size=3)


class Overflowing(flockopt.DroneController):
    def command(self, obs):
        return [np.nan, 0, 0]


class Mumbling(plugin.AverageTracking):
    def send(self, obs):
        return np.zeros(self.index + 1)


@pytest.mark.parametrize(
    ("law", "message"),
    [(Peeking, "not local"), (Gossiping, "not local"), (Unseeded, "not deterministic"), (Overflowing, "not finite")],
)
def test_the_conformance_check_catches_each_fault(law, message):
    with pytest.raises(AssertionError, match=message):
        flockopt.check_controller(law)


def test_a_plugins_messages_cross_the_link_model_and_its_attributes_are_gains():
    clean = measure("open", EXAMPLE, duration=18)  # errors count from a third of that, once the team has assembled
    assert clean["slot_error"] < 0.01
    assert clean["floats_per_second"] == pytest.approx(2 * 10 * 48 * 6)
    assert measure("open", EXAMPLE, duration=12, loss=1)["slot_error"] > 0.3
    assert measure("open", EXAMPLE, duration=12, gain=0.1)["slot_error"] > 0.1


def test_an_entry_point_works_in_the_commands(cli, tmp_path, monkeypatch, no_report):
    info = tmp_path / "site" / "mine-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        f"[flockopt.controllers]\nmine = {plugin.__name__}:AverageTracking\nbroken = absent:Law\n"
    )
    monkeypatch.syspath_prepend(info.parent)
    monkeypatch.setenv("PYTHONPATH", str(info.parent), prepend=os.pathsep)  # for the benchmark's worker
    monkeypatch.setattr(registry, "plugins", registry.plugins.__wrapped__)
    listed = {entry["name"]: entry for entry in json.loads(cli("list", "--json").stdout)["controllers"]}
    assert listed["mine"]["tasks"] == ["track"]
    assert "absent" in listed["broken"]["description"]
    done = cli(
        "bench",
        "--controllers",
        "mine",
        "--seeds",
        1,
        "--safety",
        "--physics",
        "fast",
        "--set",
        "duration=8",
        "--out",
        "out",
        "--json",
    )
    assert json.loads(done.stdout)[0]["success_rate"] == 1


def test_registering_enrols_a_controller_and_a_scenario(monkeypatch):
    monkeypatch.setattr(registry, "_REGISTRY", dict(registry._REGISTRY))
    loading = flockopt.envs.scenarios.loading
    monkeypatch.setattr(loading, "_REGISTRY", dict(loading._REGISTRY))
    flockopt.register_controller("My Law", plugin.AverageTracking)
    flockopt.register_scenario("short", flockopt.load_scenario("open", duration=8))
    assert "my-law" in flockopt.list_controllers()
    assert "short" in flockopt.list_scenarios()
    assert measure("Short", "my_law")["success"]
    with pytest.raises(flockopt.InputError, match="already exists"):
        flockopt.register_controller("barrier", Peeking)


@pytest.mark.parametrize(
    ("source", "name", "settings", "message"),
    [
        ("open", "barier", {}, "Did you mean 'barrier'.*admm"),
        ("open", "barrier", {"betta": 1}, "unknown setting or gain 'betta'. Did you mean 'beta'"),
        ("open", "barrier", {"beta": "high"}, "beta must be a finite number"),
        ("swap", "barrier", {}, "flies track, not navigate.*graph-qp"),
        ("directed", "admm", {}, "undirected graph.*directed-tracking"),
        ("open", "barrier", {"edges": [[0, 1]]}, "disconnected"),
        ("open", "absent.py:Law", {}, "cannot load the controller absent.py"),
        ("open", f"{plugin.__file__}:Average", {}, "Did you mean 'AverageTracking'"),
        ("open", Mumbling, {}, "equally many numbers"),
        ("open", Overflowing, {}, "drone 0 is NaN"),
    ],
)
def test_what_cannot_fly_is_refused_with_the_reason(source, name, settings, message):
    with pytest.raises(flockopt.InputError, match=message):
        measure(source, name, **settings)
