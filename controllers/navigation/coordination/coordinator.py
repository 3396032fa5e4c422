"""The owner of the coordination state."""

from collections.abc import Callable

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.navigation.coordination.progress import Progress
from flockopt.controllers.navigation.coordination.traffic import MOST_DOORS, DoorTraffic
from flockopt.controllers.navigation.records import MOST_RESERVATIONS, Door, PlannerState, Reservation
from flockopt.controllers.navigation.settings import LARGE_TEAM
from flockopt.team import Team


class Coordinator:
    """Each row's `Progress` and reservations, which `settle_right_of_way` works on, and in a large team its doors."""

    def __init__(self, team: Team, rows: int) -> None:
        self._is_large = team.num_drones >= LARGE_TEAM
        self.progress = Progress.zeros(rows)
        self.reservations = Reservation.zeros(rows, min(team.num_drones + 1, MOST_RESERVATIONS))
        """A row's own, then those that it has heard."""
        self.doors = Door.zeros(rows, MOST_DOORS * self._is_large)
        self._traffic: DoorTraffic | None = None

    def restart(self, rows: Array) -> None:
        self.progress[rows] = self.reservations[rows] = 0

    def share_traffic(self, state: PlannerState, obs: Observation, channel: Callable[[str, float], Channel]) -> None:
        """Most flights need none, so its links are opened once a large team has mapped something."""
        contents = state.maps.contents
        if self._is_large and not self._traffic and (contents["patches"].any() or contents["points"].any()):
            self._traffic = DoorTraffic(channel("traffic", 0.5), obs)
        if self._traffic:
            self._traffic.step(state, self.progress, obs)
