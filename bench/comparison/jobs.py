"""What a benchmark tells its workers."""

from dataclasses import dataclass, field
from typing import Any

from flockopt.bench.comparison.parcels import Parcel

WORKER_VARIABLE = "FLOCKOPT_WORKER"
"""Set in the environment of a worker process."""


@dataclass(frozen=True)
class Packed:
    """In a job, it stands for the value in a parcel."""

    digest: str
    attribute: str
    label: str = field(compare=False)
    """What reports call the value."""


@dataclass(frozen=True)
class Job:
    """Seeds of one cell, which fly as one batch."""

    scenario: dict[str, Any]
    controller: str | Packed
    physics: str
    safety: bool
    planner: bool | None
    settings: dict[str, Any]
    seeds: range = range(0)


@dataclass(frozen=True)
class Cargo:
    """What a worker process is sent once, before its first job."""

    parcels: dict[Packed, Parcel]
    versions: dict[str, str]
    search_path: list[str]
    """The benchmark's `sys.path`, for compiled modules and for those that are imported by a computed name."""
