"""The `info` of a step, for libraries that record it and for programs that ask it whether an episode is over."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Self

_LATE = {"first_contact": "", "is_success": False}  # keys that have a value from some step on, and their blanks


class Info(OrderedDict[str, Any]):  # Minari records a subclass of this, and no other kind of dict
    """It lists the same keys at every step, as Minari and TorchRL need.

    `in` and `get` still pass over a key that only holds its blank, so `"is_success" in info` says that the episode has
    been judged.
    """

    _blank: frozenset[str] = frozenset()
    _unlisted: Mapping[str, Any] = {}

    @classmethod
    def of(cls, known: dict[str, Any]) -> Self:
        info = cls(_LATE | known, reward_terms=OrderedDict(known["reward_terms"]))
        info._blank = frozenset(_LATE.keys() - known.keys())
        return info

    def numeric(self, reward_terms: dict[str, float]) -> Self:
        """With these terms, each listed as `reward_<name>`. What is no number is not listed, but can be looked up."""
        info = type(self)(self)
        info.update({f"reward_{name}": value for name, value in reward_terms.items()})
        info._blank = self._blank
        info._unlisted = {"reward_terms": reward_terms, "first_contact": info.pop("first_contact")}
        del info["reward_terms"]
        return info

    def __missing__(self, key: str) -> Any:
        return self._unlisted[key]

    def __contains__(self, key: object) -> bool:
        is_there = super().__contains__(key) or key in self._unlisted
        return is_there and not (key in self._blank and not self[str(key)])

    def get(self, key: str, default: Any = None) -> Any:
        if key in self._blank or key in self._unlisted:
            return self[key] if key in self else default  # noqa: SIM401
        return dict.get(self, key, default)
