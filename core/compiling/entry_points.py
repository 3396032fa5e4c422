"""Finding a kernel's machine code quickly when it is passed records.

At each call, numba spells out the name and the type of every field. Here a record keeps numba's fingerprint of its
fields, and numba is asked once for each combination of fingerprints. That takes a quarter off a step of five drones.
"""

from collections.abc import Callable
from functools import wraps
from operator import attrgetter, itemgetter
from typing import Any

from numba._dispatcher import compute_fingerprint

_FINGERPRINT = attrgetter("_fingerprint")
_TOKENS: dict[tuple[type, bytes], object] = {}  # one for each fingerprint, since they are quicker to hash and compare


class _OnFirstUse:
    """`functools.cached_property` takes a lock in Python 3.11, which costs more than the fingerprint."""

    def __get__(self, record: Any, kind: type) -> Any:
        if record is None:
            return self
        record._fingerprint = found = _TOKENS.setdefault((kind, compute_fingerprint(record[:])), object())
        return found


class Fingerprinted:
    """A base for a named tuple. The class and the fingerprint decide numba's type of it."""

    _fingerprint = _OnFirstUse()

    def __getstate__(self) -> None:
        """A copy's arrays may be laid out differently, so it finds its own fingerprint."""


def _picker(places: list[int]) -> Callable[[tuple[Any, ...]], Any]:
    """A function that gives the items at these places as a tuple, however few they are."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def with_entry_points(compiled: Any) -> Callable[..., Any]:
    """A function that does what numba's dispatcher `compiled` does. Without records, that is quick as it is."""
    function = compiled.py_func
    count = function.__code__.co_argcount
    kinds = [function.__annotations__.get(name) for name in function.__code__.co_varnames[:count]]
    if not any(is_record := [hasattr(kind, "_fingerprint") for kind in kinds]):
        return compiled
    records = _picker([k for k in range(count) if is_record[k]])
    others = _picker([k for k in range(count) if not is_record[k]])
    entries: dict[tuple[Any, ...], Callable[..., Any]] = {}

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != count:
            return compiled(*arguments, **keywords)
        try:
            key = (compute_fingerprint(others(arguments)), *map(_FINGERPRINT, records(arguments)))
        except (AttributeError, NotImplementedError):  # a value that has no fingerprint
            return compiled(*arguments)
        entry = entries.get(key)
        if entry is None:
            entry = entries[key] = compiled.compile(tuple(map(compiled.typeof_pyval, arguments)))
        return entry(*arguments)

    call.__qualname__ = function.__name__  # by which pickle finds it
    return call
