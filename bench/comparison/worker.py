"""The process that flies a benchmark's episodes: a job on each line of stdin, a result on stdout."""

import json
import os
import sys
from typing import Any

from flockopt.bench.flights.flight import Flight
from flockopt.envs import Scenario


def _fly(job: dict[str, Any]) -> dict[str, Any]:
    try:
        flight = Flight(Scenario(**job.pop("scenario")), **job)
        flight.run()
    except (Exception, SystemExit) as error:
        return {"error": f"{type(error).__name__}: {error}"}
    return flight.metrics()


def main() -> None:
    results = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a controller prints must not end up among the results
    for line in sys.stdin:
        try:
            print(json.dumps(_fly(json.loads(line))), file=results, flush=True)
        except BrokenPipeError:  # the benchmark was killed
            os._exit(0)


if __name__ == "__main__":
    main()
