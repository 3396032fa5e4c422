"""Telling a benchmark's plain settings from the user's code and policies, which are serialized."""

import itertools
import json
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from flockopt.bench.comparison import serialization
from flockopt.bench.comparison.jobs import Job, Reference
from flockopt.bench.comparison.serialization import Serialized
from flockopt.controllers.assembly.mixed import Controllers, members_of
from flockopt.controllers.assembly.registry import ControllerLike, find_controller, portable, registered
from flockopt.envs import Scenario
from flockopt.envs.contract.registry import find_task
from flockopt.errors import InputError


class Serializer:
    def __init__(self) -> None:
        self.objects: dict[Reference, Serialized] = {}
        self._values: dict[Reference, Any] = {}
        self._labels: dict[str, Reference] = {}
        self._objects: dict[int, tuple[Any, Reference]] = {}  # serialized once, since trying one out may change it

    def controller(self, given: Controllers) -> tuple[Any, dict[str, Any]]:
        """As `_one_controller`, or a list of such names and references for a mixed team."""
        members = list(map(self._one_controller, members_of(given)))
        if len(members) == 1:
            return members[0]
        if any(gains for _, gains in members):
            raise InputError("in a benchmark, a list of controllers takes names and classes; give gains as settings")
        return [member for member, _ in members], {}

    def _one_controller(self, controller: ControllerLike) -> tuple[str | Reference, dict[str, Any]]:
        """A built-in name or a reference, and the settings that hold the gains of an `Algorithm` instance."""
        controller = serialization.from_running_script(controller)
        preset = find_controller(controller)[1]
        if isinstance(controller, str | os.PathLike) and "weights" in preset:
            return self._add(serialization.serialize_policy(preset["weights"]), controller), {}
        kind, gains = portable((isinstance(controller, str) and registered(controller)) or controller)
        gains = {f"controller.{key}": self.setting(key, value) for key, value in gains.items()}
        return self.setting("controller", kind), gains

    def setting(self, key: str, value: Any) -> Any:
        """`value` as plain data, with `Reference` in the place of whatever is not."""
        name = key.rpartition(".")[2]
        if key == "task":
            return self._task(value)
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, Mapping):
            return {inner: self.setting(f"{key}.{inner}", item) for inner, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.setting(key, item) for item in value]
        if isinstance(value, str | os.PathLike):
            return self._text(name, os.fspath(value))
        if value is None or isinstance(value, bool | int | float):
            return value
        return self._object(value)

    def scenario(self, scenario: Scenario) -> dict[str, Any]:
        """Its keys as plain data, with `Reference` for a task of the user's."""
        keys = json.loads(json.dumps(scenario.to_dict()))
        return keys if scenario.task.built_in else keys | {"task": self._task(scenario.task)}

    def value(self, value: Any) -> Any:
        """What `setting` was given, for use in this process."""
        return replaced(value, self._values.__getitem__)

    def _task(self, given: Any) -> str | Reference:
        task = find_task(serialization.from_running_script(given))
        if task.built_in:
            return str(task)
        if parts := serialization.file_and_class(task.source):
            return self._add(serialization.serialize_class(*parts), task.source, str(task))
        return self._object(task.prototype if isinstance(task.source, str) else task.source, str(task))

    def _text(self, name: str, text: str) -> Any:
        if (found := serialization.from_running_script(text)) is not text:
            return self._object(found)
        if parts := serialization.file_and_class(text):
            return self._add(serialization.serialize_class(*parts), text)
        if name == "weights" or (name == "optimizer" and "weights" in find_controller(text)[1]):
            return self._add(serialization.serialize_policy(text), text)
        if name == "optimizer" and (found := registered(text)):
            return self._object(found, text)
        return text

    def _object(self, value: Any, label: str | None = None) -> Reference:
        if id(value) not in self._objects:
            serialized = serialization.serialize_object(value)
            self._objects[id(value)] = (value, self._add(serialized, value, label or serialized.attribute))
        return self._objects[id(value)][1]

    def _add(self, serialized: Serialized, value: Any, label: str | None = None) -> Reference:
        label = label or str(value)
        label = unused_label(label, Reference(serialized.digest, serialized.attribute, label), self._labels)
        reference = self._labels[label] = Reference(serialized.digest, serialized.attribute, label)
        self.objects[reference] = serialized
        self._values[reference] = value
        return reference


def unused_label(label: str, value: Any, taken: Mapping[str, Any]) -> str:
    """`label`, with a number if it is taken by another value."""
    labels = itertools.chain([label], (f"{label} ({k})" for k in itertools.count(2)))
    return next(each for each in labels if taken.get(each, value) == value)


def replaced(value: Any, replacement: Callable[[Reference], Any]) -> Any:
    """Plain data, with every `Reference` in it replaced."""
    if isinstance(value, dict):
        return {key: replaced(item, replacement) for key, item in value.items()}
    if isinstance(value, list):
        return [replaced(item, replacement) for item in value]
    return replacement(value) if isinstance(value, Reference) else value


def labelled(value: Any) -> Any:
    return replaced(value, lambda reference: reference.label)


def references_in(job: Job) -> list[Reference]:
    found: list[Reference] = []
    replaced([job.controller, job.settings, job.scenario["task"]], found.append)
    return found
