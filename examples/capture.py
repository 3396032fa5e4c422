"""Close a ring round a target that flees, before the batteries run out."""

import numpy as np

import flockopt


class Capture(flockopt.Task):
    problem = "consensus"
    failure = "escaped"
    flight_speed = 0.3  # m/s; of the target
    batteries = (2.0, 20.0, 20.0)  # seconds at full speed, repeated along the team

    def start(self, state):
        self.charge = np.resize(np.array(self.batteries), len(state.position))

    def active(self, state):  # speed costs charge, and a drone without any drops out
        self.charge -= self.team.dt * (0.5 + 0.5 * np.square(state.action).sum(axis=1))
        return self.charge > 0

    def offsets(self, state):  # those that are left share a ring, which shrinks
        angle = 2 * np.pi * (np.cumsum(self.charge > 0) - 1) / max(np.sum(self.charge > 0), 1)
        return max(0.9 - 0.1 * state.time, 0.3) * np.column_stack([np.cos(angle), np.sin(angle)])

    def move_targets(self, state):
        away = state.target_position[0] - state.position[state.active].mean(axis=0)
        return state.target_position + self.team.dt * self.flight_speed * away / np.hypot(0.2, np.linalg.norm(away))

    def success(self, state):  # three drones within 0.4 m
        return np.sum(np.linalg.norm(state.position - state.target_position[0], axis=1)[state.active] < 0.4) >= 3

    def terminated(self, state):
        return self.success(state) or state.active.sum() < 3


if __name__ == "__main__":
    prey = [{"waypoints": [[0, 2, 1, 1]]}]
    flight = flockopt.fly("open", task=Capture, physics="fast", graph="complete", target_range=9, targets=prey)
    print(flight.metrics["success"], flight.metrics["duration"], flight["active"][-1])
