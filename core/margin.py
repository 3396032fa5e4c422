"""The gap that drones keep by default.

Internal: shared by flockopt's packages.
"""

from typing import Protocol

EXACT_MARGIN = 0.03  # m; with exact sensing


class SensingErrors(Protocol):
    @property
    def position_noise(self) -> float: ...
    @property
    def position_bias(self) -> float: ...
    @property
    def velocity_noise(self) -> float: ...
    @property
    def obstacle_noise(self) -> float: ...


def margin_for(errors: SensingErrors, stopping_lag: float) -> float:
    """In metres, for a drone that comes to rest `stopping_lag` seconds of its velocity ahead."""
    margin = EXACT_MARGIN + 4 * errors.position_noise + stopping_lag * errors.velocity_noise + errors.position_bias
    return margin + errors.obstacle_noise
