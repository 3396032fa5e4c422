"""Exports of drones that turn, and of drones that differ."""

import numpy as np
import pytest
from support import scenario

import flockopt
from flockopt import bench


class Turning(flockopt.DroneController):
    def command(self, obs):
        return [0.0, 0.0, 0.0, 2.0 if self.index else np.sin(2 * obs["time"])]


def test_both_exports_carry_the_yaw_of_drones_that_turn_on_the_spot(tmp_path):
    source = scenario([[0, 0], [1, 0]], drones={"action": "velocity-yaw"}, duration=6)
    rollout = flockopt.fly(source, Turning, physics="fast")
    flown = np.unwrap(rollout["yaw"], axis=0)
    assert flown[-1, 1] > 11
    bench.export_csv(rollout, tmp_path / "table.csv")
    table = np.genfromtxt(tmp_path / "table.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["yaw"], rollout["yaw"].ravel(), atol=1e-6)
    bench.export_crazyswarm(rollout, tmp_path)
    for drone in range(2):
        pieces = np.genfromtxt(tmp_path / f"drone_{drone}.csv", delimiter=",", skip_header=1)
        starts = np.cumsum(pieces[:, 0]) - pieces[:, 0]
        for time, yaw in zip(rollout["time"], flown[:, drone], strict=True):
            k = np.searchsorted(starts, time) - 1
            assert np.polyval(pieces[k, 25:][::-1], time - starts[k]) == pytest.approx(yaw, abs=0.03)


def test_each_drone_of_a_mixed_team_is_exported_at_its_own_size(tmp_path):
    source = scenario([[0, 0, 0.4], [0.5, 0, 0.4]], drones={"radius": [0.07, 0.3]}, duration=2)
    rollout = flockopt.fly(source, "direct", physics="fast", safety=False)
    assert bench.export_crazyswarm(rollout, tmp_path)["clearance"] == pytest.approx(0.4 - 0.3, abs=1e-3)
    rollout["position"][:, 1, 0] -= np.linspace(0, 0.05, 96)
    assert bench.export_crazyswarm(rollout, tmp_path)["clearance"] == pytest.approx(0.45 - 0.37, abs=5e-3)
