"""The package's exceptions.

Internal: shared by flockopt's packages.
"""

import difflib
from collections.abc import Iterable


class FlockoptError(Exception):
    """Base of every error that flockopt raises on purpose."""


class InputError(FlockoptError, ValueError):
    """An argument, action or file is wrong. The message names the cause."""


class ScenarioError(InputError):
    """A scenario, or a file that it refers to, is wrong."""


class ProblemError(InputError):
    """An optimization problem, graph or start breaks an assumption of the chosen algorithm."""


class PairingError(InputError):
    """A controller cannot fly this task or graph."""


class UnavailableError(FlockoptError, RuntimeError):
    """Something outside the package is missing: a display, an optional dependency or a cluster."""


class HookError(FlockoptError):
    """A hook of a user's task or sensor has raised an exception, which is this one's cause."""


def hook_failed(owner: object, hook: str, error: Exception, time: float, drone: int | None = None) -> HookError:
    whose = "" if drone is None else f" for drone {drone}"
    return HookError(f"{type(owner).__name__}.{hook} failed{whose} at t = {time:.3f} s: {error!r}")


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """Word the complaint about a name that is not among `valid`."""
    choices = sorted(valid)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices) or '(there are none)'}"


def missing_extra(feature: str, extra: str) -> UnavailableError:
    return UnavailableError(
        f"{feature} needs flockopt's {extra!r} extra: run `pip install '.[{extra}]'` in a flockopt checkout"
    )


def plain_name(name: str) -> str:
    """A name as a person typed it, without the letter case and spacing."""
    return "-".join(str(name).lower().replace("_", " ").split())
