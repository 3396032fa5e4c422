"""What a benchmark tells its workers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flockopt.bench.comparison.serialization import Serialized

WORKER_VARIABLE = "FLOCKOPT_WORKER"
"""Set in the environment of a worker process."""


@dataclass(frozen=True)
class Reference:
    """In a job, it stands for a serialized object."""

    digest: str
    attribute: str
    label: str = field(compare=False)
    """What reports call the value."""


@dataclass(frozen=True)
class Job:
    """Seeds of one cell, which fly as one batch."""

    scenario: dict[str, Any]
    controller: str | Reference | list[str | Reference]
    physics: str
    safety: bool
    planner: bool | None
    settings: dict[str, Any]
    seeds: range = range(0)
    for_report: bool = True
    """Whether to keep what the report draws."""


class JobResult(NamedTuple):
    outcomes: list[dict[str, Any]]
    """For each of a job's seeds, its metrics or `{"error": ...}`. A batch that fails has one error for all."""
    warnings: list[str]


@dataclass(frozen=True)
class Payload:
    """What all jobs of a benchmark share."""

    objects: dict[Reference, Serialized]
    versions: dict[str, str]
    search_path: list[str]
    """The benchmark's `sys.path`, for compiled modules and for those that are imported by a computed name."""
