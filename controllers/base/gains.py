"""Finding the gains of a class that a user has written."""

import inspect
from typing import Any


def attribute_gains(owner: Any, base: type) -> dict[str, Any]:
    """The public data attributes that a class or an instance has, and `base` has not."""
    added = [name for name in dir(owner) if not name.startswith("_") and not hasattr(base, name)]
    values = {name: inspect.getattr_static(owner, name) for name in added}
    return {name: value for name, value in values.items() if not (callable(value) or hasattr(value, "__get__"))}
