"""The tasks, a file each. To add one, write `<name>.py` with a `Task` called `<Name>`, and list it in `TASKS`.

Internal: `bench` reads each task's default controller.
"""

import importlib

from flockopt.envs.tasks.task import Task

__all__ = ["Task", "task_class"]


def task_class(name: str) -> type[Task]:
    return getattr(importlib.import_module(f"{__name__}.{name}"), name.title())
