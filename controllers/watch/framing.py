"""Choosing where to be and where to look, for drones with cameras. `poses` states the problem."""

import math
from collections.abc import Callable

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.search import Search, grid_bytes
from flockopt.controllers.tracking.sight import Sight
from flockopt.controllers.tracking.tracker import Tracker, track_slots
from flockopt.controllers.tracking.tracks import FRESH
from flockopt.controllers.watch.poses import (
    CHOICE_FLOATS,
    SEARCH,
    Optics,
    Outlook,
    Scratch,
    aim,
    assess,
    follow,
    propose,
    renew_trust,
)
from flockopt.team import Team

SEARCHING = np.array([SEARCH, SEARCH, 0.0, 0.0, 0.0])


def framing_bytes(team: Team) -> int:
    """What a row needs."""
    return 128 * track_slots(team) + 64 * team.num_drones + grid_bytes(team)


class Framing:
    """Each row's choice of a pose, given the sum of the others' terms, however it has learnt that.

    Four times a second, `review` the row, and then weigh its `options` through the hooks of an aggregative `Task`.
    """

    vectorized = True

    def __init__(self, team: Team, tracker: Tracker, others: int) -> None:
        """A row knows of so many `others` at the most."""
        rows, labels = tracker.estimates.age.shape
        self.team = team
        self._tracker = tracker
        self._search = Search(team, Sight.of(team), rows, labels, tracker.late)
        self._looks = np.full((rows, 2), SEARCH)
        self._ignored = np.zeros((rows, labels))  # the others' terms for a target that none of them detects yet
        self._sectors = math.tau * drone_indices(team, rows) / team.num_drones
        self._is_reviewed = False
        self._outlook = Outlook(
            optics=Optics.of(team),
            estimates=tracker.estimates,
            weight=self._search.weight,
            unseen=np.ones((rows, labels)),
            detected=np.zeros((rows, labels), bool),
            trust=np.ones((rows, labels)),
            pose=np.zeros((rows, 4)),
            others=np.full((rows, others, 3), np.nan),
            low=np.zeros((rows, 3)),
            high=np.zeros((rows, 3)),
            search_worth=np.zeros(rows),
            scratch=Scratch.empty(labels),
        )

    def restart(self, rows: Array) -> None:
        self._search.restart(rows)
        self._looks[rows] = SEARCH
        self._outlook.trust[rows] = 1.0
        self._ignored[rows] = 0.0

    def consult(self, known: KnownMap, rows: Array) -> None:
        """Let the hooks speak of these rows, as of their last reviews."""
        self._known, self._rows = known, rows

    def review(self, obs: Observation, known: KnownMap, rows: Array, others: Array, terms: Array) -> None:
        """Take in what these rows know: the `others`' positions and any yaws, and the sum of their `terms`, (R, K)."""
        outlook, search = self._outlook, self._search
        t = outlook.optics.t
        self.consult(known, rows)
        self._is_reviewed = True
        search.update(obs, known, outlook.estimates, rows, others)
        detected = outlook.detected[rows] = self._tracker.own_age(rows) < FRESH
        ignored = self._ignored[rows] = terms * (detected & self._tracker.is_left_to_me(rows)) * t.ignore
        outlook.unseen[rows] = np.exp(-np.maximum(terms - ignored, 0.0))
        outlook.pose[rows, :3], outlook.pose[rows, 3] = obs["position"][rows], obs["yaw"][rows]
        outlook.others[rows] = others[..., :3]
        outlook.low[rows], outlook.high[rows] = obs["area_low"][rows], obs["area_high"][rows]
        outlook.search_worth[rows] = np.where(search.missing[rows] > 0, t.missing, t.unknown * self.team.anonymous)
        renew_trust(outlook, known, rows)

    def options(self, row: Observation) -> Array:
        """The present choice, the best other one, and searching: (R, 3, CHOICE_FLOATS)."""
        options = np.empty((3, len(self._rows), CHOICE_FLOATS))
        options[0], options[2] = row["choice"], SEARCHING
        propose(self._outlook, self._known, self._rows, options[0], options[1])
        return options.swapaxes(0, 1)

    def assess(self, present: Array, choices: Array) -> tuple[Array, Array]:
        """The terms, (C, R, K), and the costs, (C, R), of so many `choices` of each row that has been reviewed."""
        terms = np.zeros((*choices.shape[:2], self._outlook.weight.shape[1]))
        costs = np.empty(choices.shape[:2])
        assess(self._outlook, self._known, self._rows, np.ascontiguousarray(choices, float), terms, costs)
        return terms, costs - self._outlook.optics.t.loyalty * (choices == present).all(axis=2)

    def contribution(self, row: Observation) -> Callable[[Array], Array]:
        return lambda x: self.assess(row["choice"], x)[0]

    def cost(self, row: Observation) -> Callable[[Array], Array]:
        return lambda x: self.assess(row["choice"], x)[1]

    def shared_cost(self, row: Observation) -> Callable[[Array], Array]:
        """The expected number of targets that nobody sees. An estimate of the sum may dip below zero for a moment."""
        weight, ignored = self._outlook.weight[self._rows], self._ignored[self._rows]
        return lambda total: (np.exp(-np.maximum(total - ignored, 0.0)) * weight).sum(axis=-1)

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
            aim(self._outlook, self._known, rows, choices, self._looks)
            searching = rows[choices[rows, 0] == SEARCH]
            goal[searching] = self._search.place[searching]
            self._is_reviewed = False
        follow(self._outlook.estimates, choices, self._looks, obs["position"], goal, drift, yaw)
        if len(early := np.flatnonzero(obs["time"] < self._outlook.optics.t.first)):
            yaw[early], goal[early], drift[early] = self._sectors[early], obs["position"][early], 0.0
