"""`mappo` in `watch` and `assign`: the action is one of a list of poses, and the planner finds the way there.

Each target attends to the messages of the drones, and so gets a worth. A pose gathers the worths of the targets that
it would see. No target has an id, and no ranking or matching is given.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Tracked
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.decisions import velocity_towards
from flockopt.controllers.learned.mappo.design import HIDDEN, Design, Layers, Parts
from flockopt.controllers.learned.mappo.options import VIEWS, count_options, obstructions, options, sight_of, views
from flockopt.controllers.learned.mappo.relay import Relay, padded
from flockopt.controllers.learned.mappo.targets import KnownTargets, target_source
from flockopt.controllers.safety.standoff import kept_off
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.sight import yaw_rates
from flockopt.observation import blank_rows, map_keys
from flockopt.team import Team

_PAIR_CODE = 12
_TARGET_CODE = 32
_OPTION_CODE = 16
_OWN_NUMBERS = 6
_PAIR_NUMBERS = 2 * VIEWS + 4
_TARGET_NUMBERS = 2 * VIEWS + 6
_CAMERA_NUMBERS = 3  # more of those
_OPTION_NUMBERS = 11
_SOON = 1.0  # s
_SHARPNESS = 4.0  # of the logits
_NEVER = -1e4  # the logit of a pose that does not exist
_LEAST_HEIGHT = 0.3  # m; under the hull, above a target on the floor
_STAY, _SEARCH = range(2)


class ChoosingDesign(Design):
    message = 4
    move = 1
    quiet_layers = ("logit",)

    @property
    def _target_numbers(self) -> int:
        return _TARGET_NUMBERS + _CAMERA_NUMBERS * self.layout.camera

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        count = count_options(self.layout.problem, self.layout.camera, self.targets)
        return {
            "own": (_OWN_NUMBERS,),
            "link_presence": (self.drones, 1),
            "heard": (self.drones, self.message),
            "pairs": (self.targets, self.drones, _PAIR_NUMBERS),
            "target_presence": (self.targets, 1),
            "targets": (self.targets, self._target_numbers),
            "option_presence": (count,),
            "options": (count, _OPTION_NUMBERS),
            "views": (count, self.targets * VIEWS),
        }

    @property
    def layers(self) -> dict[str, tuple[int, int]]:
        return {
            "pair": (_PAIR_NUMBERS, _PAIR_CODE),
            "hear": (self.message, _PAIR_CODE),
            "pair_attention": (_PAIR_CODE, 1),
            "target": (self._target_numbers + _PAIR_CODE, _TARGET_CODE),
            "target_attention": (_TARGET_CODE, 1),
            "gru_input": (_OWN_NUMBERS + _TARGET_CODE, 3 * HIDDEN),
            "gru_hidden": (HIDDEN, 3 * HIDDEN),
            "worth": (_TARGET_CODE, VIEWS * _OPTION_CODE),
            "option": (_OPTION_NUMBERS, _OPTION_CODE),
            "option_context": (HIDDEN, _OPTION_CODE),
            "logit": (_OPTION_CODE, 1),
            "send": (HIDDEN, self.message),
        }

    def decisions(
        self, team: Team, channel: Callable[[str, float], Channel], obs: Observation, known: Callable, talks: bool
    ) -> "Choosing":
        return Choosing(team, channel, self, obs, known, talks)

    def encode(self, net: Layers, parts: Parts) -> tuple[Any, Parts]:
        join = net.xp.concatenate
        pairs = net.rectified(net.linear("pair", parts["pairs"]) + net.linear("hear", parts["heard"])[..., None, :, :])
        told = net.attention("pair_attention", pairs, parts["link_presence"][..., None, :, :])
        targets = net.relu("target", join([parts["targets"], 2 * told], axis=-1))
        pooled = net.attention("target_attention", targets, parts["target_presence"])
        return net.linear("gru_input", join([parts["own"], pooled], axis=-1)), {"targets": targets}

    def decode(self, net: Layers, parts: Parts, codes: Parts, hidden: Any) -> Any:
        """The logits of the poses."""
        worth = net.linear("worth", codes["targets"]).reshape(*hidden.shape[:-1], -1, _OPTION_CODE)
        context = net.linear("option_context", hidden)[..., None, :]
        poses = net.rectified(parts["views"] @ worth + net.linear("option", parts["options"]) + context)
        return _SHARPNESS * net.linear("logit", poses)[..., 0] + _NEVER * (1 - parts["option_presence"])

    def speak(self, net: Layers, parts: Parts, hidden: Any) -> Any:
        return net.xp.tanh(net.linear("send", hidden))

    def likeliest(self, parameters: Array) -> Array:
        return parameters.argmax(axis=1)[:, None]


class Choosing:
    """A message begins with its sender's pose, and the one that it has chosen.

    Until the next decision, the chosen pose moves with the targets that it sees.
    """

    def __init__(
        self,
        team: Team,
        channel: Callable[[str, float], Channel],
        design: Design,
        obs: Observation,
        known: Callable[[Observation], Observation],
        talks: bool,
    ) -> None:
        rows = len(obs["time"])
        self._team, self._design, self._known_obstacles, self._talks = team, design, known, talks
        self._sight = sight_of(team)
        self._source = target_source(team, channel, obs)
        messages = channel("messages", 1 - self._source.share)
        self._relay = Relay(messages, obs, 8 + design.message, design.layout.period)
        self._pose = _pose_of(obs)
        self._drift = np.zeros((rows, 3))
        self._searching = np.zeros(rows, bool)
        self._focus = np.zeros((rows, 2))  # from the chosen place to the point that it looks at
        self.tracked: Tracked | None = None

    def restart(self, obs: Observation, rows: Array) -> None:
        self._source.restart(rows)
        self._relay.restart(rows)
        self._pose[rows] = _pose_of(obs)[rows]
        self._drift[rows] = self._searching[rows] = 0

    def observe(self, obs: Observation, due: Array) -> Array:
        team, sight, slots = self._team, self._sight, self._design.drones
        mapped = self._known_obstacles(obs)
        known = KnownMap.of(team, mapped if len(mapped["map_mask"]) else blank_rows(map_keys(1), len(due)))
        own = _pose_of(obs)
        self.heard = senders, age, numbers = self._relay.read(obs, slots)
        is_other = (senders >= 0) & (senders != self._relay.drone[:, None])
        theirs, chosen = numbers[..., :4], numbers[..., 4:8]
        found = self._source.read(obs, known, due, np.where(is_other[..., None], theirs, np.nan))
        self._offered = found = self._nearest(found, own)
        held = found.weight > 0
        self._options, there = options(team, sight, known, own, found.search, found.position, held)
        if team.planar:
            self._options[..., 2] = own[:, 2:3]
        poses = np.hstack([self._options, self._pose[:, None], theirs, chosen])
        exist = np.hstack([there, there[:, :1], is_other, is_other])
        seen = views(sight, known, poses, exist, found.position, held)
        if team.camera:  # which is never close by, and loses a target at the picture's edge or round a corner
            seen[..., 2] = views(sight, known, poses, exist, found.position + _SOON * found.velocity, held)[..., 0]
        self._views, last, from_theirs, from_chosen = np.split(seen, np.cumsum([there.shape[1], 1, slots]), axis=1)
        distance = self._distances(found.position, own[:, None])
        counts = [
            np.tanh(each.sum(axis=1) / 6)
            for each in (held, is_other, 3 * self._views[:, _STAY, :, 0], 3 * found.missing[:, None])
        ]
        return self._design.joined(
            {
                "own": np.column_stack([*counts, np.exp(-obs["time"] / 3), np.linalg.norm(obs["velocity"], axis=1)]),
                "link_presence": is_other,
                "heard": numbers[..., 8:],
                "pairs": _pair_numbers(
                    from_theirs, from_chosen, distance, self._distances(found.position, theirs), age
                ),
                "target_presence": held,
                "targets": self._target_numbers(obs, last[:, 0], distance[..., 0]) * held[..., None],
                "option_presence": there,
                "options": self._option_numbers(known, own, there, chosen, is_other),
                "views": self._views,
            }
        )

    def _distances(self, first: Array, second: Array) -> Array:
        """From each of a row's `first` points to each of its `second`."""
        first, second = first.astype(np.float32), second.astype(np.float32)
        return np.sqrt(sum((first[:, :, None, a] - second[:, None, :, a]) ** 2 for a in range(self._team.dim)))

    def _nearest(self, found: KnownTargets, own: Array) -> KnownTargets:
        """As many of the targets as the design has room for, from the nearest on."""
        slots = self._design.targets
        distance = np.where(found.weight > 0, self._distances(found.position, own[:, None])[..., 0], np.inf)
        order = np.arange(len(own))[:, None], np.argsort(distance, axis=1, kind="stable")[:, :slots]
        parts = [padded(part[order].astype(float), slots) for part in found[:-2]] + [found.search, found.missing]
        found = KnownTargets(*parts)
        held = found.weight[..., None] > 0
        return found._replace(position=np.where(held, found.position, own[:, None, :3]), velocity=found.velocity * held)

    def _target_numbers(self, obs: Observation, last: Array, distance: Array) -> Array:
        """The drone's view of each target, that from its `last` choice, the track's quality, and who is how near."""
        found = self._offered
        age = np.where(found.weight > 0, found.age, 0.0)
        to_sensed = self._distances(found.position, obs["neighbor_position"])
        sensed = np.where(obs["neighbor_mask"][:, None] > 0, np.exp(-to_sensed), 0.0).max(axis=2, initial=0.0)
        numbers = [found.weight, age / 4, np.exp(-age), distance / 4, np.exp(-distance), sensed]
        if self._team.camera:  # it sees farther than the drone maps, so only detections tell what is really in view
            detected = np.exp(-2 * found.own_age)
            numbers += [detected, found.is_alone, detected * found.is_alone]
        return np.dstack([self._views[:, _STAY], last, *numbers])

    def _option_numbers(self, known: KnownMap, own: Array, there: Array, chosen: Array, is_other: Array) -> Array:
        """What each pose costs: the way there, the change of mind, the turn, and the nearness of others' choices."""
        poses = self._options
        way, change = np.moveaxis(self._distances(poses, np.stack([own, self._pose], axis=1)), 2, 0)
        crowding = np.where(is_other[:, None], self._distances(poses, chosen), 99).min(axis=2)
        turn = abs(((poses[..., 3] - own[:, 3:]) / math.pi + 1) % 2 - 1) * self._design.layout.camera
        kinds = np.zeros((*there.shape, 3), np.float32)
        kinds[:, _STAY, 0] = kinds[:, _SEARCH, 1] = 1.0
        kinds[:, _SEARCH, 2] = self._searching
        numbers = [
            np.minimum(way / 3, 5),
            np.exp(-way),
            np.exp(-change),
            turn,
            np.exp(-2 * crowding),
            np.exp(-crowding / 2),
        ]
        return np.dstack([*numbers, kinds, obstructions(known, own, poses, there)])

    def act(self, obs: Observation, action: Array, due: Array) -> None:
        team, found = self._team, self._offered
        choice = np.arange(len(due)), action[:, 0].astype(int)
        pose, share = self._options[choice], self._views[choice][..., 0].astype(float)
        share /= np.maximum(share.sum(axis=1, keepdims=True), 0.5)
        drift = np.einsum("mk,mka->ma", share, found.velocity) * (np.arange(3) < team.dim)
        reach = (share * self._distances(found.position, pose[:, None])[..., 0]).sum(axis=1, keepdims=True)
        if team.problem == "watch" and not team.planar:
            pose[:, 2] = np.maximum(pose[:, 2], team.radius + _LEAST_HEIGHT)
        searching = choice[1] == _SEARCH
        self._pose[due], self._drift[due] = pose[due], (drift * ~searching[:, None])[due]
        self._searching[due] = searching[due]
        self._focus[due] = (np.maximum(reach, 1.0) * np.column_stack([np.cos(pose[:, 3]), np.sin(pose[:, 3])]))[due]
        self._relay.write(obs, np.hstack([_pose_of(obs), self._pose, action[:, 1:]]), due)

    def velocity(self, obs: Observation) -> Array:
        team = self._team
        self.tracked = self._source.update(obs)
        if self._talks:
            self._relay.carry(obs)
        self._pose[:, :3] += team.dt * self._drift
        velocity = velocity_towards(team, obs, self._pose[:, :3], self._drift)
        if self.tracked:
            velocity = kept_off(team, obs, velocity, self.tracked)
        if not (team.camera and team.action == "velocity-yaw"):
            return velocity
        x, y = (self._pose[:, :2] + self._focus - obs["position"][:, :2]).T
        heading = np.where(self._searching, np.nan, np.arctan2(y, x))
        return np.column_stack([velocity, yaw_rates(team, obs["yaw"], heading)])

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        return self._pose[:, :3].copy(), self._drift.copy()


def _pair_numbers(from_pose: Array, from_choice: Array, own_distance: Array, distance: Array, age: Array) -> Array:
    """For each target and sender: its views from where it is and is bound, how much nearer it is, and the news' age."""
    from_pose, from_choice = from_pose.swapaxes(1, 2), from_choice.swapaxes(1, 2)
    lead = np.tanh(own_distance - distance)
    age = np.broadcast_to(np.minimum(age, 3.0)[:, None] / 2, lead.shape)
    numbers = np.stack([lead, np.tanh(10 * lead) * from_choice[..., 0], 2 / (2 + distance), age], axis=3)
    return np.concatenate([from_pose, from_choice, numbers], axis=3, dtype=np.float32)


def _pose_of(obs: Observation) -> Array:
    yaw = obs["yaw"] if "yaw" in obs else np.zeros(len(obs["time"]))
    return np.column_stack([obs["position"], yaw]).astype(float)
