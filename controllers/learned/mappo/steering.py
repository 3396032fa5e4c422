"""`mappo` where each drone has a place of its own: the action is a velocity.

Numbers that do not turn with the world's axes set gains, and those weigh the vectors that a drone has or hears into
the action and the message. So it acts alike in a turned world.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Tracked
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.mappo.design import HIDDEN, Design, Layers, Parts
from flockopt.controllers.learned.mappo.relay import Relay
from flockopt.controllers.learned.observer import Observer
from flockopt.team import Team

_CODE = 24
_LINK_CODE = 8
_SENT_VECTORS = 2
_SENT_NUMBERS = 2
_SENT_UNIT = 4.0  # m or m/s; of a vector in the message
_LINK_NUMBERS = 4
_LINK_VECTORS = 2 + _SENT_VECTORS
_FARTHEST = 4.0  # m; the way to a sender is cut to this length


class SteeringDesign(Design):
    message = 3 * _SENT_VECTORS + _SENT_NUMBERS
    move = 3
    quiet_layers = ("own_gains", "hazard_gains", "link_gains", "team_gains")

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        view = self.layout.view(np, np.zeros((1, self.layout.size), np.float32))
        return {name: part.shape[1:] for name, part in view._asdict().items()} | {
            "link_presence": (self.drones, 1),
            "link_numbers": (self.drones, _LINK_NUMBERS),
            "link_vectors": (self.drones, 2, 3),
            "heard": (self.drones, self.message),
        }

    @property
    def layers(self) -> dict[str, tuple[int, int]]:
        vectors = self.shapes["own_vectors"][0]
        return {
            "hazard_1": (self.shapes["thing_numbers"][1], _CODE),
            "hazard_2": (_CODE, _CODE),
            "hazard_attention": (_CODE, 1),
            "link": (_LINK_NUMBERS + _SENT_NUMBERS, _LINK_CODE),
            "link_attention": (_LINK_CODE, 1),
            "situation": (self.layout.own_size + _CODE + _LINK_CODE, 2 * HIDDEN),
            "gru_input": (2 * HIDDEN, 3 * HIDDEN),
            "gru_hidden": (HIDDEN, 3 * HIDDEN),
            "hazard_context": (3 * HIDDEN, _CODE),
            "own_gains": (3 * HIDDEN, vectors),
            "hazard_gains": (_CODE, 3),
            "link_gains": (_LINK_CODE, _LINK_VECTORS),
            "team_gains": (3 * HIDDEN, _LINK_VECTORS),
            "send": (HIDDEN, _SENT_VECTORS * vectors + _SENT_NUMBERS),
        }

    def decisions(
        self, team: Team, channel: Callable[[str, float], Channel], obs: Observation, known: Callable, talks: bool
    ) -> "Steering":
        return Steering(team, channel, self, obs, talks)

    def encode(self, net: Layers, parts: Parts) -> tuple[Any, Parts]:
        join = net.xp.concatenate
        hazards = net.relu("hazard_2", net.relu("hazard_1", parts["thing_numbers"]))
        links = net.relu("link", join([parts["link_numbers"], parts["heard"][..., -_SENT_NUMBERS:]], axis=-1))
        pooled = [
            parts["own_numbers"],
            net.attention("hazard_attention", hazards, 2 * parts["presence"]),
            net.attention("link_attention", links, parts["link_presence"]),
        ]
        situation = net.relu("situation", join(pooled, axis=-1))
        return net.linear("gru_input", situation), {"hazards": hazards, "links": links, "situation": situation}

    def decode(self, net: Layers, parts: Parts, codes: Parts, hidden: Any) -> Any:
        """The velocity, as a share of the speed."""
        join = net.xp.concatenate
        state = join([codes["situation"], hidden], axis=-1)
        hazards = net.rectified(codes["hazards"] + net.linear("hazard_context", state)[..., None, :])
        urges = net.linear("hazard_gains", hazards) * parts["presence"]
        share = parts["link_presence"] / parts["link_presence"].sum(axis=-2, keepdims=True).clip(min=1)
        trust = (net.linear("link_gains", codes["links"]) + net.linear("team_gains", state)[..., None, :]) * share
        told = _SENT_UNIT * parts["heard"][..., :-_SENT_NUMBERS].reshape(*trust.shape[:-1], -1, 3)
        lead = hidden.shape[:-1]
        gains = [net.linear("own_gains", state), urges, trust[..., :2], trust[..., 2:]]
        vectors = [parts["own_vectors"], parts["thing_vectors"], parts["link_vectors"], told]
        gains = join([each.reshape(*lead, 1, -1) for each in gains], axis=-1)
        return (gains @ join([each.reshape(*lead, -1, 3) for each in vectors], axis=-2))[..., 0, :]

    def speak(self, net: Layers, parts: Parts, hidden: Any) -> Any:
        outputs = net.linear("send", hidden)
        lead = hidden.shape[:-1]
        vectors = outputs[..., :-_SENT_NUMBERS].reshape(*lead, _SENT_VECTORS, -1) @ parts["own_vectors"]
        message = [(vectors / _SENT_UNIT).reshape(*lead, -1).clip(-1, 1), net.xp.tanh(outputs[..., -_SENT_NUMBERS:])]
        return net.xp.concatenate(message, axis=-1)

    def likeliest(self, parameters: Array) -> Array:
        return parameters


class Steering:
    """A message begins with its sender's position and velocity.

    In a formation a position is given less the drone's offset, so that drones in their slots agree on it.
    """

    tracked: Tracked | None = None

    def __init__(
        self, team: Team, channel: Callable[[str, float], Channel], design: Design, obs: Observation, talks: bool
    ) -> None:
        self._team, self._design, self._talks = team, design, talks
        self._in_formation = team.problem == "consensus" or team.cohesion > 0
        self._observer = Observer(channel("main", 1.0), design.layout, obs)
        self._relay = Relay(channel("messages", 1.0), obs, 6 + design.message, design.layout.period)
        self._velocity, self._place, self._drift = np.zeros((3, len(obs["time"]), 3))
        self._decided_at = np.zeros(len(obs["time"]))

    def restart(self, obs: Observation, rows: Array) -> None:
        self._observer.restart(rows)
        self._relay.restart(rows)

    def observe(self, obs: Observation, due: Array) -> Array:
        parts = self._design.layout.view(np, self._observer.observe(obs, due))._asdict()
        for name in ("own_vectors", "thing_vectors"):
            parts[name] = self._observer.to_world(parts[name])
        self.heard = senders, age, numbers = self._relay.read(obs, self._design.drones)
        is_there = senders >= 0
        velocity = numbers[..., 3:6]
        way = numbers[..., :3] + age[..., None] * velocity - self._position(obs)[:, None]
        way[..., self._team.dim :] = 0.0
        distance = np.sqrt(np.einsum("msa,msa->ms", way, way))
        way *= (is_there / np.maximum(distance / _FARTHEST, 1.0))[..., None]
        is_linked = (senders[..., None] == obs["link_id"][:, None]).any(axis=2)
        is_own = senders == self._relay.drone[:, None]
        return self._design.joined(
            parts
            | {
                "link_presence": is_there,
                "link_numbers": np.stack([age, np.exp(-distance), is_linked, is_own], axis=2),
                "link_vectors": np.stack([way, velocity], axis=2),
                "heard": numbers[..., 6:],
            }
        )

    def act(self, obs: Observation, action: Array, due: Array) -> None:
        move = action[:, :3] / np.maximum(np.abs(action[:, :3]).max(axis=1, keepdims=True), 1.0)
        self._velocity[due] = self._design.layout.speed * move[due]
        self._place[due], self._drift[due] = (part[due] for part in self._observer.aim())
        self._decided_at[due] = obs["time"][due]
        velocity = obs["velocity"] * (np.arange(3) < self._team.dim)
        self._relay.write(obs, np.hstack([self._position(obs), velocity, action[:, 3:]]), due)

    def velocity(self, obs: Observation) -> Array:
        if self._talks:
            self._relay.carry(obs)
        return self._velocity.copy()

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        """The end of the drone's own way, unless the team has a say in where it belongs."""
        if self._team.problem != "coupled" or self._in_formation:
            return None
        waited = np.round((obs["time"] - self._decided_at) / self._team.dt) * self._team.dt
        return self._place + waited[:, None] * self._drift, self._drift.copy()

    def _position(self, obs: Observation) -> Array:
        return obs["position"] - obs["offset"] * self._in_formation
