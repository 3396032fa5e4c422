"""The process that flies a benchmark's episodes.

It reads pickles from stdin, first the cargo and then jobs, and answers each job with a line of JSON on stdout.
"""

import json
import math
import os
import pickle
import signal
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.bench._versions import versions
from flockopt.bench.comparison.jobs import Cargo, Job, Packed
from flockopt.bench.comparison.own_modules import SnapshotFinder
from flockopt.bench.comparison.packing import replaced
from flockopt.bench.comparison.sketches import sketch, typical_and_worst
from flockopt.bench.comparison.statistics import RESERVED
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.envs import Scenario
from flockopt.errors import UnavailableError


def _answer(job: Job, cargo: Cargo, own_versions: dict[str, str], scratch: Path) -> dict[str, Any]:
    """`outcomes` and `warnings`; or the `error` of an episode; or an `unfit`, if this machine cannot fly the job."""
    try:
        notes = _compare_versions(own_versions, cargo.versions)
        with warnings.catch_warnings(action="ignore"):  # the plan has given these already
            pairing = _pairing(job, cargo, scratch)
    except (Exception, SystemExit) as error:
        return {"unfit": f"{type(error).__name__}: {error}"}
    try:
        with warnings.catch_warnings(record=True) as caught:
            episodes = fly_batch(pairing, job.seeds, job.physics)
            outcomes = [_storable(episode.metrics) for episode in episodes]
        for k in set(typical_and_worst(outcomes)):
            outcomes[k]["sketch"] = sketch(episodes[k], pairing.scenario, job.seeds[k])
    except (Exception, SystemExit) as error:
        return {"error": f"{type(error).__name__}: {error}"}
    return {"outcomes": outcomes, "warnings": list(dict.fromkeys(notes + [str(each.message) for each in caught]))}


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


def _pairing(job: Job, cargo: Cargo, scratch: Path) -> Pairing:
    def opened(packed: Packed) -> Any:
        return cargo.parcels[packed].open(Path(tempfile.mkdtemp(dir=scratch)))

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


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the benchmark to handle
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a controller prints must not end up among the answers
    try:
        cargo: Cargo = pickle.load(sys.stdin.buffer)
        own_versions = versions()
        sys.path += [folder for folder in cargo.search_path if folder not in sys.path]
        sources = {name: source for parcel in cargo.parcels.values() for name, source in parcel.sources.items()}
        sys.meta_path.insert(0, SnapshotFinder(sources))
        while True:
            job = pickle.load(sys.stdin.buffer)
            with tempfile.TemporaryDirectory() as scratch:
                answer = _answer(job, cargo, own_versions, Path(scratch))
            print(json.dumps(answer), file=answers, flush=True)
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):  # the benchmark has ended, or was killed
        os._exit(0)
