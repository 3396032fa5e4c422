"""Choosing where to be and where to look, for drones with cameras. `poses` states the problem."""

import math
from collections.abc import Callable

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.forecast import Forecast
from flockopt.controllers.tracking.search import Search, grid_bytes
from flockopt.controllers.tracking.sight import SWEEP, Sight
from flockopt.controllers.tracking.tracker import Tracker, track_slots
from flockopt.controllers.tracking.tracks import FRESH
from flockopt.controllers.watch.headings import Headings
from flockopt.controllers.watch.poses import SEARCH, Optics, Outlook, PoseScratch, assess, follow, propose, renew_trust
from flockopt.team import Team

SEARCHING = np.array([SEARCH, SEARCH, 0.0, 0.0, 0.0])
_LOST_WORTH = 0.25  # targets; what a searching drone is worth while a target is missing
_UNKNOWN_WORTH = 0.14  # and at other times, if nobody knows how many there are
_LOYALTY = 0.005  # targets; what the present choice is worth for being that
_URGENCY = 0.7  # how much more a lost target counts, since seeing it also saves its track
_URGENT = 2.0  # s; after which that holds in full
_DROPPED = 0.25  # s; with no detection, after which another drone is taken to have lost a target
_OVERLAP = 1.15  # of the sectors of the first look, since the drones do not stand in one spot
_TURNED = 0.45  # s; allowed beyond the time of the turn to its sector, to confirm the targets there


def framing_bytes(team: Team) -> int:
    """What a row needs."""
    return 260 * track_slots(team) + 64 * team.num_drones + grid_bytes(team)


class Framing:
    """Each row's choice of a pose, given the sum of the others' terms, however it has learnt that.

    Four times a second, `review` the row, and then weigh its `options` through the hooks of an aggregative `Task`.
    """

    vectorized = True

    def __init__(self, team: Team, tracker: Tracker, others: int) -> None:
        """A row knows of so many `others` at the most."""
        rows, labels = tracker.estimates.age.shape
        sight = Sight.of(team)
        self.team = team
        self._tracker = tracker
        self._search = Search(team, sight, rows, labels, tracker.late)
        self._forecast = Forecast(tracker.estimates, tracker.late)
        self._promised = np.zeros((rows, labels))  # the others' terms for a target that only this drone detects
        self._is_reviewed = False
        self._sectors = math.tau * drone_indices(team, rows) / team.num_drones
        self._turned_at = np.full(rows, math.nan)
        unswept = max(_OVERLAP * math.tau / team.num_drones - 2 * sight.half_fov, 0.0)
        self._sweep_time = unswept / (SWEEP * team.max_yaw_rate)
        self._outlook = Outlook(
            optics=Optics.of(team),
            estimates=self._forecast.expected,
            weight=self._search.weight,
            unseen=np.ones((rows, labels)),
            detected=np.zeros((rows, labels), bool),
            trust=np.ones((rows, labels)),
            pose=np.zeros((rows, 4)),
            others=np.full((rows, others, 3), np.nan),
            search_worth=np.zeros(rows),
            is_told=tracker.is_told,
            scratch=PoseScratch.empty(labels),
        )
        self._headings = Headings(team, self._outlook, self._search.promise)

    def restart(self, rows: Array) -> None:
        self._search.restart(rows)
        self._forecast.restart(rows)
        self._headings.restart(rows)
        self._outlook.trust[rows] = 1.0
        self._promised[rows] = 0.0
        self._turned_at[rows] = math.nan

    def consult(self, known: KnownMap, rows: Array) -> None:
        """Let the hooks speak of these rows, as of their last reviews."""
        self._known, self._rows = known, rows

    def review(self, obs: Observation, known: KnownMap, rows: Array, others: Array, terms: Array) -> None:
        """Take in what these rows know: the `others`' positions and any yaws, and the sum of their `terms`, (R, K).

        A drone does not leave a target to others that have only set out for it.
        """
        outlook, search = self._outlook, self._search
        self.consult(known, rows)
        self._is_reviewed = True
        self._forecast.update(known, rows, obs["time"])
        search.heed_pace(rows, self._forecast.pace[rows])
        search.update(obs, known, outlook.estimates, rows, others)
        lost = (outlook.estimates.age[rows] - FRESH - self._tracker.late).clip(0.0, _URGENT) / _URGENT
        heard = (1 + np.isfinite(others[..., :1]).sum(axis=1)) / self.team.num_drones  # the rest may see it
        outlook.weight[rows] *= 1 + _URGENCY * heard**2 * lost * (1 - search.passing[rows])
        detected = outlook.detected[rows] = self._tracker.own_age(rows) < FRESH
        promised = self._promised[rows] = terms * (detected & self._tracker.is_left_to_me(rows))
        outlook.unseen[rows] = np.exp(-np.maximum(terms - promised, 0.0))
        outlook.pose[rows, :3], outlook.pose[rows, 3] = obs["position"][rows], obs["yaw"][rows]
        outlook.others[rows] = others[..., :3]
        outlook.search_worth[rows] = np.where(search.missing[rows], _LOST_WORTH, _UNKNOWN_WORTH * self.team.anonymous)
        renew_trust(outlook, known, rows)

    def options(self, row: Observation) -> Array:
        """The present choice, the best other one, and searching: (R, 3, 5)."""
        options = np.tile(SEARCHING, (3, len(self._rows), 1))
        options[0] = row["choice"]
        propose(self._outlook, self._known, self._rows, options[0], options[1])
        return options.swapaxes(0, 1)

    def assess(self, present: Array, choices: Array) -> tuple[Array, Array]:
        """The terms, (C, R, K), and the costs, (C, R), of so many `choices` of each row that has been reviewed."""
        terms = np.zeros((*choices.shape[:2], self._outlook.weight.shape[1]))
        costs = np.empty(choices.shape[:2])
        assess(self._outlook, self._known, self._rows, np.ascontiguousarray(choices, float), terms, costs)
        return terms, costs - _LOYALTY * (choices == present).all(axis=2)

    def contribution(self, row: Observation) -> Callable[[Array], Array]:
        return lambda x: self.assess(row["choice"], x)[0]

    def cost(self, row: Observation) -> Callable[[Array], Array]:
        return lambda x: self.assess(row["choice"], x)[1]

    def shared_cost(self, row: Observation) -> Callable[[Array], Array]:
        """The expected number of targets that nobody sees. An estimate of the sum may dip below zero for a moment."""
        weight, promised = self._outlook.weight[self._rows], self._promised[self._rows]
        return lambda total: (np.exp(-np.maximum(total - promised, 0.0)) * weight).sum(axis=-1)

    def best_response(self, present: Array, others: Array) -> tuple[Array, Array]:
        """The best choice of each reviewed row, given the sum of the `others`' terms; and its own terms."""
        options = self.options({"choice": present}).swapaxes(0, 1)
        terms, costs = self.assess(present, options)
        chosen = (costs + self.shared_cost({})(others + terms)).argmin(axis=0), np.arange(len(present))
        return options[chosen], terms[chosen]

    def steer(self, obs: Observation, choices: Array, goal: Array, drift: Array, yaw: Array) -> None:
        """In every step, set each row's `goal`, its `drift` and the wanted `yaw`, which is NaN to look all round."""
        if self._is_reviewed:
            rows = self._rows
            self._headings.review(self._known, rows, choices, self._tracker.is_left_to_me(rows, _DROPPED))
            searching = rows[choices[rows, 0] == SEARCH]
            goal[searching] = self._search.place[searching]
            self._is_reviewed = False
        self._forecast.follow()
        follow(self._outlook.estimates, choices, goal, drift)
        self._headings.turn(obs, yaw)
        if len(early := np.flatnonzero(~(obs["time"] >= self._turned_at + self._sweep_time))):
            self._look_round(obs, early, choices, goal, yaw)

    def _look_round(self, obs: Observation, rows: Array, choices: Array, goal: Array, yaw: Array) -> None:
        """At first each drone looks over its own sector of the circle, and hovers until it has a target."""
        new = rows[np.isnan(self._turned_at[rows])]
        turn = (self._sectors[new] - obs["yaw"][new] + math.pi) % math.tau - math.pi
        self._turned_at[new] = np.abs(turn) / self.team.max_yaw_rate + _TURNED
        idle = rows[choices[rows, 0] == SEARCH]
        goal[idle] = obs["position"][idle]
        yaw[rows] = np.where(obs["time"][rows] < self._turned_at[rows], self._sectors[rows], math.nan)
