"""The `[network]` table."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator, model_validator

from flockopt.envs.scenarios.schema.fields import (
    MAX_DURATION,
    MAX_LINKS,
    Edge,
    Length,
    Name,
    Real,
    Table,
    Whole,
    number,
)


class Outage(Table):
    drone: Whole | None = None
    link: Edge | None = None
    start: Annotated[Real, number(0, MAX_DURATION)] = 0.0
    end: Real | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("drone", "link")
        if self.end is not None and self.end <= self.start:
            raise ValueError("end must come after start")
        return self


class NetworkKeys(Table):
    graph: Annotated[Literal["ring", "line", "complete", "random", "unbalanced"], Name] | None = None
    graph_seed: Annotated[Whole, Field(ge=0)] = 0
    edges: tuple[Edge, ...] | None = None
    directed: bool = False
    range: Length | None = None
    max_links: Annotated[Whole, number(1, MAX_LINKS)] = 8
    rounds: Annotated[Whole, number(1, 1000)] = 10
    delay: Annotated[Real, number(0, 5)] = 0.0
    loss: Annotated[Real, number(0, 1)] = 0.0
    outages: tuple[Outage, ...] = ()
    bandwidth: Annotated[Real, number(10, 1e12)] | Literal["unlimited"] = "unlimited"
    silent: bool = False
    wall_loss: Annotated[Real, number(0, 1)] = 0.0
    quantization: Annotated[Real, number(0, 1000)] = 0.0

    @property
    def byte_rate(self) -> float | None:
        """`bandwidth` in bytes a second, or None for no limit."""
        return None if self.bandwidth == "unlimited" else self.bandwidth

    @field_validator("bandwidth", mode="wrap")
    @classmethod
    def _check_bandwidth(cls, value: Any, check: ValidatorFunctionWrapHandler) -> Any:
        try:
            return check("unlimited" if value in (None, float("inf")) else value)
        except ValueError:
            raise ValueError(f'must be at least 10 bytes a second, or "unlimited" (found {value})') from None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(choice is not None for choice in (self.graph, self.edges, self.range)) > 1:
            raise ValueError("give only one of graph, edges and range")
        if self.directed and (self.range or self.graph not in (None, "ring", "unbalanced")):
            raise ValueError('directed = true goes with edges or graph = "ring"')
        if self.silent and (self.delay or self.loss):
            raise ValueError("silent drones send nothing that could be late or lost; remove delay and loss")
        return self
