"""The built-in tasks, a file each, and the adapter that runs a user's task on a batch."""

from typing import Any


def task_class(name: Any) -> Any:
    return name
