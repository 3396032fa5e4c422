"""Reading YAML and JSON so that every complaint can name its line. No tag is run."""

import json
import math
from pathlib import Path
from typing import NamedTuple, Self

import yaml

from flockopt.errors import ScenarioError

_LOADER = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader  # the first is six times as fast
_DEEPEST = 100


def damaged(path: Path, line: int, cause: str) -> ScenarioError:
    return ScenarioError(f"{path}, line {line}: {cause}")


def finite(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _check_depth(text: str) -> None:
    """libyaml's composer recurses in C, where it would overflow the stack."""
    depth = 0
    for event in yaml.parse(text, _LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > _DEEPEST:
            raise RecursionError


class Entry(NamedTuple):
    """A value in a document, with its dotted name."""

    path: Path
    name: str
    node: yaml.Node

    @classmethod
    def parse(cls, path: Path, text: str, *, as_json: bool = False) -> Self:
        try:
            if as_json:
                json.loads(text)
                text = text.replace("\t", " ")
            _check_depth(text)
            node = yaml.compose(text, _LOADER)
        except json.JSONDecodeError as error:
            raise damaged(path, error.lineno, f"is not valid JSON: {error.msg}") from None
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            begun = f", {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
            raise damaged(path, line, f"is not valid YAML: {error.problem}{begun}") from None
        except yaml.reader.ReaderError as error:
            raise damaged(path, text.count("\n", 0, error.position) + 1, "holds a control character") from None
        except (RecursionError, ValueError):
            raise ScenarioError(f"{path}: is nested too deeply, or holds an endless number") from None
        if node is None:
            raise damaged(path, 1, "the file is empty")
        return cls(path, "", node)

    @property
    def source(self) -> str:
        return f"{self.path}, line {self.node.start_mark.line + 1}"

    def error(self, cause: str) -> ScenarioError:
        return ScenarioError(f"{self.source}: {self.name or 'the file'} {cause}")

    def get(self, key: str) -> "Entry | None":
        if not isinstance(self.node, yaml.MappingNode):
            raise self.error(f"must be a table with the key {key!r}")
        found = [Entry(self.path, f"{self.name}.{key}".lstrip("."), v) for k, v in self.node.value if k.value == key]
        if len(found) > 1:
            raise found[1].error("is given twice; keep one")
        return found[0] if found and not found[0].node.tag.endswith(":null") else None

    def need(self, key: str) -> "Entry":
        if (entry := self.get(key)) is None:
            raise self.error(f"lacks {key!r}; add it")
        return entry

    def items(self) -> list["Entry"]:
        if not isinstance(self.node, yaml.SequenceNode):
            raise self.error("must be a list")
        return [Entry(self.path, f"{self.name}[{k}]", node) for k, node in enumerate(self.node.value)]

    def listed(self, key: str) -> list["Entry"]:
        """The items under `key`, or none if it is absent."""
        return entry.items() if (entry := self.get(key)) else []

    def text(self) -> str:
        if not isinstance(self.node, yaml.ScalarNode):
            raise self.error("must be one value, not a list or a table")
        return self.node.value

    def number(self, *, positive: bool = False) -> float:
        if (value := finite(self.text())) is None or (positive and value <= 0):
            raise self.error(f"must be a {'positive ' if positive else ''}number, not {self.text()[:30]!r}")
        return value

    def numbers(self, *names: str) -> tuple[float, ...]:
        """A list of one number for each of `names`."""
        if not isinstance(self.node, yaml.SequenceNode) or len(self.node.value) != len(names):
            raise self.error(f"must be a list of {len(names)} numbers: [{', '.join(names)}]")
        return tuple(item.number() for item in self.items())
