"""Refusing a misspelt hook, which Python would silently take for a new method.

Internal: shared by flockopt's packages.
"""

import ast
import difflib
import dis
import inspect
import linecache
from collections.abc import Iterator
from contextlib import suppress
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

from flockopt.errors import InputError

_NEAR = 0.75  # difflib's ratio for one wrong letter in four
_AFFIXES = {"get", "is", "on", "compute", "fn", "hook"}


class MisspeltHookError(InputError):
    """A class has an attribute that was meant for a hook, and would never be used."""


class Extensible:
    """The base of every class that users extend. A subclass with a misspelt hook cannot be instantiated.

    The hooks are the public attributes of flockopt's classes among its bases. An attribute counts as misspelt if
    its name is near that of a hook which the subclass leaves alone, it could stand in for that hook, and the
    user's code never reads it. So a helper or a setting may have any name.
    """

    __slots__ = ()

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if any(_near_misses(cls)):  # other classes keep the signature and the speed of their constructor
            cls.__new__ = staticmethod(_checked_new)  # type: ignore[method-assign]


def _checked_new(cls: type, *arguments: Any, **keywords: Any) -> Any:
    if complaints := list(_near_misses(cls)):
        raise MisspeltHookError(f"{'; '.join(complaints)}. If it is a helper, begin its name with an underscore")
    return object.__new__(cls)


def overrides(cls: type, base: type, hook: str) -> bool:
    """Whether `cls` has its own version of the method `hook`, and not a setting or an unrelated helper of that name."""
    own = inspect.getattr_static(cls, hook)
    default = inspect.getattr_static(base, hook)
    return own is not default and (_stands_in(own, default) or not is_read(cls, hook))


def _near_misses(cls: type) -> Iterator[str]:
    own = _own_attributes(cls)
    if not own:
        return
    hooks = {
        name: value
        for base in reversed(cls.__mro__)
        if _is_built_in(base)
        for name, value in vars(base).items()
        if not name.startswith("_")
    }
    optional = {name for base in cls.__mro__ if _is_built_in(base) for name in inspect.get_annotations(base)}
    for name, value in own.items():
        if name in hooks:
            if _is_method(hooks[name]) and not _is_method(value) and not is_read(cls, name):
                yield f"{cls.__name__}.{name} must be a method"
        elif not name.startswith("_") and name not in optional:
            fitting = {_letters(hook): hook for hook in hooks.keys() - own.keys() if _stands_in(value, hooks[hook])}
            close = difflib.get_close_matches(_letters(name), fitting, 1, _NEAR)
            if close and abs(len(close[0]) - len(_letters(name))) <= 3 and not is_read(cls, name):
                yield f"{cls.__name__}.{name} is never used: did you mean {fitting[close[0]]!r}?"


def is_read(cls: type, name: str) -> bool:
    """Whether the user's code reads this attribute: in the class, or from outside it in the same file."""
    codes = [function.__code__ for value in _own_values(cls) for function in _functions(value)]
    if any(name in _attributes_read(code) for code in codes):
        return True
    for file in {code.co_filename for code in codes}:
        with suppress(SyntaxError):
            for node in ast.walk(ast.parse("".join(linecache.getlines(file)))):
                if isinstance(node, ast.Attribute) and node.attr == name and getattr(node.value, "id", "") != "self":
                    return True
    return False


def _is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "flockopt"


def _own_classes(cls: type) -> list[type]:
    """The user's classes among the bases, the most derived last. A library's, such as torch's `Module`, is none."""
    return [
        base
        for base in reversed(cls.__mro__)
        if not _is_built_in(base) and (issubclass(base, Extensible) or base.__module__ == cls.__module__)
    ]


def _own_attributes(cls: type) -> dict[str, Any]:
    return {name: value for base in _own_classes(cls) for name, value in vars(base).items()}


def _own_values(cls: type) -> list[Any]:
    """With those that a subclass overrides, since it may still call them."""
    return [value for base in _own_classes(cls) for value in vars(base).values()]


def _functions(value: Any) -> Iterator[FunctionType]:
    """The function, or those inside a property or a decorator."""
    if isinstance(value, FunctionType):
        yield value
    for part in ("__wrapped__", "fget", "func"):
        if not isinstance(value, type) and callable(inner := getattr(value, part, None)):
            yield from _functions(inner)


def _attributes_read(code: CodeType) -> Iterator[Any]:
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
            yield step.argval
        elif isinstance(step.argval, CodeType):
            yield from _attributes_read(step.argval)


def _letters(name: str) -> str:
    words = name.lower().split("_")
    return "".join([word for word in words if word not in _AFFIXES] or words)


def _is_method(value: Any) -> bool:
    return isinstance(value, classmethod) or (callable(value) and not isinstance(value, type))


def _stands_in(value: Any, hook: Any) -> bool:
    """Whether `value` could serve as `hook`: a method that takes its arguments, or data of its sort."""
    if not (_is_method(value) and _is_method(hook)):
        return _is_method(value) == _is_method(hook) and _is_quantity(value) == _is_quantity(hook)
    if not (isinstance(value, FunctionType) and isinstance(hook, FunctionType)):
        return True
    try:
        inspect.signature(value).bind(*range(inspect.unwrap(hook).__code__.co_argcount))
    except TypeError:
        return False
    return True


def _is_quantity(value: Any) -> bool:
    return isinstance(value, Number) and not isinstance(value, bool)
