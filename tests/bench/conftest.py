import pytest

from flockopt.bench.comparison import benchmark as benchmark_module
from flockopt.bench.comparison import tuning, worker
from flockopt.bench.comparison.jobs import Payload


@pytest.fixture
def flown(no_workers, no_report):
    return no_workers


@pytest.fixture
def no_workers(monkeypatch):
    """The jobs, which fly in this process: starting another takes seconds."""
    jobs_flown = []

    class InProcess:
        workers = 1

        def __init__(self, objects, *_):
            monkeypatch.setattr(worker, "_set_up", lambda _: (Payload(objects, {}, []), []))

        def fly(self, jobs):
            for key, job in reversed(jobs.items()):
                jobs_flown.append(job)
                yield key, worker.fly(job, b"")

        def close(self):
            pass

    for module in (tuning, benchmark_module):
        monkeypatch.setattr(module, "executor", InProcess)
    return jobs_flown
