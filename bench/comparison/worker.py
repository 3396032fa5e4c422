"""What a benchmark's worker processes run."""

import gc
import math
import os
import pickle
import sys
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from flockopt.bench._versions import versions
from flockopt.bench.comparison import curves
from flockopt.bench.comparison.jobs import Job, JobResult, Payload, Reference
from flockopt.bench.comparison.own_modules import SnapshotFinder
from flockopt.bench.comparison.references import replaced
from flockopt.bench.comparison.statistics import RESERVED
from flockopt.bench.comparison.thumbnails import thumbnail, typical_and_worst
from flockopt.bench.flights.batch import Episode, fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.envs import Scenario
from flockopt.errors import UnavailableError


def fly(job: Job, pickled_payload: bytes) -> JobResult:
    """Raises `UnavailableError` if this machine cannot fly the job at all."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            payload, notes = _set_up(pickled_payload)
            with warnings.catch_warnings(action="ignore"):  # the plan has given these already
                pairing = _pairing(job, payload, Path(scratch))
        except (Exception, SystemExit) as error:
            raise UnavailableError(
                f"a worker cannot set up its flights ({type(error).__name__}: {error}). Finished episodes are kept: "
                "mend that, and run the same command again"
            ) from None
        try:
            with warnings.catch_warnings(record=True) as caught:
                episodes = fly_batch(pairing, job.seeds, job.physics)
                outcomes = [_storable(episode.metrics) for episode in episodes]
            if job.for_report:
                _add_pictures(outcomes, episodes, pairing.scenario, job.seeds)
        except (Exception, SystemExit) as error:
            return JobResult([{"error": f"{type(error).__name__}: {error}"}], [])
    return JobResult(outcomes, list(dict.fromkeys(notes + [str(each.message) for each in caught])))


def _add_pictures(outcomes: list[dict[str, Any]], episodes: list[Episode], scenario: Scenario, seeds: range) -> None:
    for outcome, episode in zip(outcomes, episodes, strict=True):
        outcome |= curves.thinned(episode.curves, scenario.duration)
    for k in set(typical_and_worst(outcomes)):
        outcomes[k]["sketch"] = thumbnail(episodes[k], scenario, seeds[k])


@cache
def _set_up(pickled_payload: bytes) -> tuple[Payload, list[str]]:
    """Once in each process. Returns the payload, and warnings."""
    os.dup2(2, 1)  # the benchmark's stdout may be JSON, which what a controller prints must not spoil
    gc.freeze()  # the pool collects garbage after the first job, and would spend 0.15 s on what was imported
    threading.Thread(target=_exit_with, args=(psutil.Process().parent(),), daemon=True).start()
    payload: Payload = pickle.loads(pickled_payload)
    notes = _compare_versions(versions(), payload.versions)
    sys.path += [folder for folder in payload.search_path if folder not in sys.path]
    sources = {name: source for each in payload.objects.values() for name, source in each.sources.items()}
    sys.meta_path.insert(0, SnapshotFinder(sources))
    return payload, notes


def _exit_with(parent: psutil.Process) -> None:
    """The workers of a pool would outlive a benchmark that is killed."""
    with suppress(psutil.NoSuchProcess):
        while parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(0)


def _compare_versions(own: dict[str, str], asked: dict[str, str]) -> list[str]:
    """A warning for each package that differs. Another flockopt would fly other controllers under the same names."""
    notes = {
        name: f"a worker has {name} {own[name]}, and the benchmark was started with {version}"
        for name, version in asked.items()
        if own.get(name, version) != version
    }
    if "flockopt" in notes:
        raise UnavailableError(notes["flockopt"])
    if own["python"].split(".")[:2] != asked["python"].split(".")[:2]:  # bytecode does not carry over
        raise UnavailableError(notes["python"])
    return list(notes.values())


def _pairing(job: Job, payload: Payload, scratch: Path) -> Pairing:
    def opened(reference: Reference) -> Any:
        return payload.objects[reference].open(Path(tempfile.mkdtemp(dir=scratch)))

    keys, controller, settings = replaced([job.scenario, job.controller, job.settings], opened)
    return Pairing(Scenario.from_dict(keys), controller, job.safety, job.planner, settings)


def _storable(metrics: dict[str, Any]) -> dict[str, Any]:
    """Plain values, with None for what is not finite, under names that the rows do not use for something else."""
    stored = {}
    for name, value in metrics.items():
        if name in RESERVED:
            warnings.warn(
                f"the metric {name} is reported as task_{name}, since the results use that name", stacklevel=1
            )
            name = f"task_{name}"
        value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        stored[name] = None if isinstance(value, float) and not math.isfinite(value) else value
    return stored
