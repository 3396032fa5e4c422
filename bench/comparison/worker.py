"""The process that flies a benchmark's episodes: a batch on each line of stdin, its outcomes on stdout."""

import json
import os
import sys
import warnings
from typing import Any

from flockopt.bench.comparison.sketches import sketch, typical_and_worst
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.envs import Scenario


def _fly(job: dict[str, Any]) -> dict[str, Any]:
    """`{"outcomes": [...]}` with one for each seed, or `{"error": ...}`."""
    seeds, physics = range(*job.pop("seeds")), job.pop("physics")
    try:
        with warnings.catch_warnings(action="ignore"):  # the plan has given these already
            pairing = Pairing(Scenario.from_dict(job.pop("scenario")), **job)
        with warnings.catch_warnings(record=True) as caught:
            episodes = fly_batch(pairing, seeds, physics)
    except (Exception, SystemExit) as error:
        return {"error": f"{type(error).__name__}: {error}"}
    outcomes = [episode.metrics for episode in episodes]
    for k in set(typical_and_worst(outcomes)):
        outcomes[k]["sketch"] = sketch(episodes[k], pairing.scenario, seeds[k])
    outcomes[0]["warnings"] = list(dict.fromkeys(str(warning.message) for warning in caught))
    return {"outcomes": outcomes}


def main() -> None:
    results = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a controller prints must not end up among the results
    for line in sys.stdin:
        try:
            print(json.dumps(_fly(json.loads(line))), file=results, flush=True)
        except BrokenPipeError:  # the benchmark was killed
            os._exit(0)
