"""The command, or the line of Python, that flies one episode of a benchmark again."""

import json
import re
import shlex
from typing import Any

from flockopt.bench.comparison.jobs import Job, Reference
from flockopt.bench.comparison.references import references_in, replaced
from flockopt.bench.comparison.serialization import Serialized


def instruction(scenario: str, job: Job, seed: int, objects: dict[Reference, Serialized]) -> str:
    """Python, if the job holds something that exists only in the user's program."""
    if not all(objects[reference].argument for reference in references_in(job)):
        return _python(scenario, job, seed, objects)
    controller, settings = replaced([job.controller, _settings(job)], lambda reference: objects[reference].argument)
    words = [
        "flockopt",
        "run",
        "--scenario",
        scenario,
        "--controller",
        controller if isinstance(controller, str) else "+".join(controller),
    ]
    words += ["--physics", job.physics, "--seed", str(seed)]
    if not job.safety:
        words.append("--no-safety")
    if job.planner is not None:
        words.append("--planner" if job.planner else "--no-planner")
    if "task" in settings:
        words += ["--task", settings.pop("task")]
    if settings:
        words += ["--set", *(f"{key}={_toml(value)}" for key, value in settings.items())]
    return shlex.join(words)


def _settings(job: Job) -> dict[str, Any]:
    """A scenario's file cannot hold the user's task, so that becomes a setting."""
    task = job.scenario["task"]
    return ({"task": task} if isinstance(task, Reference) else {}) | job.settings


class _Name(str):
    def __repr__(self) -> str:
        return str(self)


def _python(scenario: str, job: Job, seed: int, objects: dict[Reference, Serialized]) -> str:
    controller, settings = replaced(
        [job.controller, _settings(job)], lambda reference: objects[reference].argument or _Name(reference.attribute)
    )
    options = {"seed": seed, "physics": job.physics, "safety": job.safety, "planner": job.planner}
    words = [repr(scenario), repr(controller), *(f"{key}={value!r}" for key, value in options.items())]
    if settings:
        words.append(f"**{settings!r}")
    return f"flockopt.fly({', '.join(words)})"


def _toml(value: Any, inner: bool = False) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{json.dumps(key)}={_toml(item, True)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(_toml(item, True) for item in value) + "]"
    bare = isinstance(value, str) and not inner and re.fullmatch(r"(?!true|false|inf|nan)[a-z][a-z0-9-]*", value)
    return value if bare else json.dumps(value, ensure_ascii=False)
