"""A task's own settings: its public class attributes."""

import inspect
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from flockopt.errors import ScenarioError, plain_name, unknown

_PLAIN = (bool, int, float, str, tuple, list)


@cache
def setting_types(kind: type, base: type) -> dict[str, Any]:
    """The type of each setting that `kind` adds to `base`: as annotated, or else that of its default."""
    try:
        hints = typing.get_type_hints(kind, include_extras=True)
    except NameError:
        hints = {}
    types = {}
    reserved = {name for name in dir(base) if not callable(getattr(base, name))}  # a setting may hide a hook
    for name in sorted(set(dir(kind)) - reserved):
        default = inspect.getattr_static(kind, name)
        if name.startswith("_") or typing.get_origin(hints.get(name)) is typing.ClassVar:
            continue
        if isinstance(default, _PLAIN) or (default is None and name in hints):
            types[name] = hints.get(name, type(default))
    return types


def checked_settings(types: Mapping[str, Any], given: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """`given`, converted to the settings' types. `prefix` goes before a name in an error."""
    names = {plain_name(name): name for name in types}
    checked = {}
    for key, value in given.items():
        if (name := names.get(plain_name(key))) is None:
            raise ScenarioError(f"{prefix}{key}: {unknown('setting', key, types)}")
        try:
            checked[name] = TypeAdapter(types[name], config=ConfigDict(allow_inf_nan=False)).validate_python(value)
        except ValidationError as error:
            wanted = error.errors()[0]["msg"].replace("Input should", "must")
            raise ScenarioError(f"{prefix}{key}: {wanted} (found {value!r})") from None
        if isinstance(value, bool) and not isinstance(checked[name], bool):
            raise ScenarioError(f"{prefix}{key}: must be a number, not {str(value).lower()}")
    return checked
