"""Cover a square: keep every point of it near some drone. No optimum is known, so the task judges by itself."""

import numpy as np
from scipy.spatial.distance import cdist

import flockopt

POINTS = np.stack(np.meshgrid(*[np.linspace(-2, 2, 16)] * 2), axis=-1).reshape(-1, 2)


class Cover(flockopt.Task):
    hands_out_targets = False

    def metrics(self, state):  # the locational cost of Cortés et al., in m^2
        return {"cost": cdist(state.position[:, :2], POINTS, "sqeuclidean").min(axis=0).mean()}

    def success(self, state):
        return self.metrics(state)["cost"] < 0.75

    def reward(self, state):  # what each drone adds: the cost without it, less the cost with it
        squares = cdist(state.position[:, :2], POINTS, "sqeuclidean")
        nearest, second = np.sort(squares, axis=0)[:2]
        return np.bincount(squares.argmin(axis=0), second - nearest, len(state.position)) / len(POINTS)


class Lloyd(flockopt.DroneController):
    def command(self, obs):  # to the centroid of the points that are nearer to it than to any drone that it senses
        others = obs["neighbor_position"][obs["neighbor_mask"] > 0]
        drones = np.vstack([obs["position"], others])[:, :2]
        own = POINTS[cdist(drones, POINTS).argmin(axis=0) == 0]
        return np.append(2.0 * ((own if len(own) else POINTS).mean(axis=0) - drones[0]), 0.0)


if __name__ == "__main__":
    flight = flockopt.fly("open", Lloyd, task=Cover, physics="fast", duration=8, sensing_range=4)
    print(flight.metrics["success"], flight.metrics["cost"])
