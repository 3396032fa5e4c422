"""Encircle a target that flees, and that each drone finds with a noisy sensor of range and bearing."""

import numpy as np

import flockopt


class Radar(flockopt.Sensor):
    def keys(self):
        return {"radar": (2,)}

    def sense(self, state, rng):
        x, y, _ = (state.target_position[0] - state.position).T
        return {"radar": np.column_stack([np.hypot(x, y), np.arctan2(y, x)]) + rng.normal(0, 0.01, (len(x), 2))}


class Encircle(flockopt.Task):
    problem = "consensus"  # on the ring's centre; the formation is the ring
    sensors = (Radar(),)
    hands_out_targets = False
    flight_speed = 0.3  # m/s

    def cost(self, row):
        distance, bearing = row["radar"]
        seen = row["position"][:2] + distance * np.array([np.cos(bearing), np.sin(bearing)])
        return flockopt.optim.Quadratic(2.0, -2.0 * seen)

    def move_targets(self, state):  # away from the team's centre, until that is on top of it
        away = state.target_position[0] - state.position.mean(axis=0)
        return state.target_position + self.team.dt * self.flight_speed * away / np.hypot(0.2, np.linalg.norm(away))

    def marks(self, state):
        return [flockopt.Mark.circle(state.target_position[0], 0.3)]


if __name__ == "__main__":
    flight = flockopt.fly("open", task=Encircle, physics="fast", duration=8, targets=[{"waypoints": [[0, 2, 1, 1]]}])
    print(flight.metrics["success"], flight.metrics["final_error"])
