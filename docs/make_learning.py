"""Train and score the policies of docs/training.md, and rewrite its table and its learning curves.

`python docs/make_learning.py` does whatever docs/learning lacks for three training seeds, and
`python docs/make_learning.py mappo-watch 3 4` adds those seeds. `table` only rewrites the page. A run repeats the
command of the shipped policy, in out/learning. Delete a file of docs/learning to have it made anew.
"""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import trim_mean

import flockopt
from flockopt import assets
from flockopt.arrays import Array
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.controllers.learned.controller import MAPPOController
from flockopt.controllers.learned.mappo.design import HIDDEN, Design
from flockopt.controllers.learned.mappo.options import VIEWS
from flockopt.controllers.learned.policy import Policy

DOCS = Path(__file__).parent
RUNS = DOCS.parent / "out/learning"
FORMAT = 1
FIRST_SEED, CURVE_FLIGHTS = 6000, 10
UNITS = {"slot_error": ("mm", 1e3), "coverage": ("% in sight", 100.0), "success": ("% succeed", 100.0)}


class Cell(NamedTuple):
    scenario: str
    metric: str
    rivals: tuple[str, ...]
    safety: bool = True
    flights: int = 40


# The last cell of each has the learning curve, and for mappo the flights with no messages.
CELLS = {
    "mappo-track": [Cell("open", "slot_error", ("admm",)), Cell("lossy", "slot_error", ("admm", "consensus"))],
    "mappo-navigate": [Cell("swap", "success", ("dmpc",), safety=False)],
    "mappo-watch": [Cell("hall", "coverage", ("watch", "local")), Cell("scarce", "coverage", ("watch", "local"))],
    "mappo-cameras": [Cell("lookout", "coverage", ("watch", "local"), flights=20)],
    "mappo-assign": [Cell("matching", "success", ("assign", "local"))],
    "ippo-track": [Cell("open", "slot_error", ("admm",)), Cell("lossy", "slot_error", ("admm", "consensus"))],
    "ppo-watch": [Cell("hall", "coverage", ("watch", "local"))],
}


class Greedy(NamedTuple):
    """The pose that sees most targets which no nearer drone has chosen, less the way there. With none, it searches."""

    design: Design
    memory_size: int = HIDDEN

    def __call__(self, rows: Array, memory: Array) -> tuple[Array, Array]:
        parts = self.design.split(rows)
        taken = (parts["pairs"][..., 2 * VIEWS + 1] * parts["link_presence"][:, None, :, 0]).max(axis=2).clip(min=0)
        seen = np.einsum("mck,mk->mc", parts["views"][..., ::VIEWS], 1 - taken)
        worth = seen - 0.08 * 3 * parts["options"][..., 0] - 1e3 * (1 - parts["option_presence"])
        worth[:, 0] -= seen[:, 0] < 0.1
        worth[:, 1] = np.where(parts["option_presence"][:, 1], 0.1, -1e3)
        if self.design.layout.problem != "watch":  # staying is never better than the goal itself
            worth[:, 0] = -1e2
            worth[:, 2:] += 10 * (1 - taken)
        return np.column_stack([worth.argmax(axis=1), np.zeros((len(rows), self.design.message))]), memory


class GreedyController(MAPPOController):
    def __init__(self, team: flockopt.Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._pilot._actor = Greedy(self._pilot._design)


def untrained(name: str) -> Any:
    """A line of code on the policy's own observation."""
    if name in ("mappo-watch", "mappo-cameras", "mappo-assign"):
        return GreedyController
    return flockopt.from_sb3(lambda rows: np.clip(2 * rows[:, :3], -1, 1), name="first")


def flown(cell: Cell, controller: Any, flights: int = 0, **keys: Any) -> dict[str, Any]:
    pairing = Pairing(cell.scenario, controller, cell.safety, None, keys)
    metrics = [
        each.metrics for each in fly_batch(pairing, range(FIRST_SEED, FIRST_SEED + (flights or cell.flights)), "fast")
    ]
    scale = UNITS[cell.metric][1]
    return {
        "scores": [float(f"{scale * each[cell.metric]:.4g}") for each in metrics if each[cell.metric] is not None],
        "bytes_per_second": round(float(np.mean([each["bytes_per_second"] for each in metrics]))),
    }


def store(name: str, contents: dict[str, Any]) -> None:
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in contents.items())
    (DOCS / "learning").mkdir(exist_ok=True)
    (DOCS / f"learning/{name}.json").write_text(f'{{"format": {FORMAT},\n{lines}}}\n', encoding="utf-8")


def without_learned_numbers(folder: Path) -> Path:
    """The policy with its learned numbers at zero. Its messages still hold the sender's position and the rest."""
    policy = Policy.load(folder / "policy.npz")
    for name in ("send.weights", "send.biases"):
        policy.arrays[name] = np.zeros_like(policy.arrays[name])
    policy.save(folder / "blank.npz")
    return folder / "blank.npz"


def add_run(name: str, seed: int) -> None:
    folder = RUNS / f"{name}-{seed}"
    command = re.sub(
        r"--seed \d+", f"--seed {seed}", Policy.load(assets.ROOT / f"policies/{name}.npz").record["command"]
    )
    if not (folder / "curve.png").exists():
        subprocess.run(
            [Path(sys.executable).with_name("flockopt"), *shlex.split(command)[1:], "--out", str(folder)], check=True
        )
    record, last = Policy.load(folder / "policy.npz").record, CELLS[name][-1]
    run = {key: record[key] for key in ("command", "steps")}
    run |= {cell.scenario: flown(cell, folder) for cell in CELLS[name]}
    if record["algo"] == "mappo":
        run["silent"] = flown(last, "mappo", messages=False, **{"controller.weights": str(folder)})
        run["blank"] = flown(last, without_learned_numbers(folder))
        snapshots = sorted((folder / "snapshots").iterdir(), key=lambda path: int(path.stem))
        curve = [(int(path.stem), flown(last, path, CURVE_FLIGHTS)["scores"]) for path in snapshots]
        curve.append((record["steps"], run[last.scenario]["scores"][:CURVE_FLIGHTS]))
        run["curve"] = [(samples, round(float(np.mean(scores)), 2)) for samples, scores in curve]
    store(f"{name}-{seed}", run)


def rival(name: str, cell: Cell, controller: str) -> dict[str, Any]:
    rule = untrained(name) if controller == "untrained" else controller
    label = f"{cell.scenario}-{getattr(rule, '__name__', rule).removesuffix('Controller').lower()}"
    if not (DOCS / f"learning/{label}.json").exists():
        store(label, flown(cell, rule))
    return json.loads((DOCS / f"learning/{label}.json").read_text(encoding="utf-8"))


def runs_of(name: str) -> list[dict[str, Any]]:
    return [json.loads(path.read_text(encoding="utf-8")) for path in sorted(DOCS.glob(f"learning/{name}-*.json"))]


def estimate(cell: Cell, runs: list[dict[str, Any]]) -> tuple[float, float, float]:
    """The interquartile mean of all flights, or the share of successes, and its 95% interval.

    The bootstrap draws training runs, and then flights from each.
    """
    trim = 0.0 if cell.metric == "success" else 0.25
    scores = [np.array(run["scores"]) for run in runs]
    rng = np.random.default_rng(0)
    drawn = [
        trim_mean(np.concatenate([rng.choice(scores[k], len(scores[k])) for k in chosen]), trim)
        for chosen in rng.integers(len(runs), size=(1000, len(runs)))
    ]
    return (trim_mean(np.concatenate(scores), trim), *np.percentile(drawn, [2.5, 97.5]))


def shown(cell: Cell, runs: list[dict[str, Any]], interval: bool = True) -> str:
    middle, low, high = (f"{value:.3g}" if value < 999 else f"{value:.0f}" for value in estimate(cell, runs))
    return f"{middle} ({low}–{high})" if interval and low != high else middle  # noqa: RUF001


def table() -> str:
    lines = [
        "|Policy|Scenario|Seeds|Score|B/s|No messages|Learned numbers zeroed|Untrained|Rivals (B/s)|",
        "|---" * 9 + "|",
    ]
    for name, cells in CELLS.items():
        for cell in cells if (runs := runs_of(name)) else []:
            own = [run[cell.scenario] for run in runs]
            has_cuts = cell == cells[-1] and "silent" in runs[0]
            cuts = [shown(cell, [run[key] for run in runs]) if has_cuts else "" for key in ("silent", "blank")]
            rivals = {each: rival(name, cell, each) for each in cell.rivals}
            entries = [
                f"`{name}`",
                f"`{cell.scenario}`{'' if cell.safety else ', bare'}: {UNITS[cell.metric][0]}",
                str(len(runs)),
                shown(cell, own),
                f"{np.mean([each['bytes_per_second'] for each in own]):,.0f}",
                *cuts,
                shown(cell, [rival(name, cell, "untrained")], False),
                "; ".join(f"`{k}` {shown(cell, [v], False)} ({v['bytes_per_second']:,})" for k, v in rivals.items()),
            ]
            lines.append("|" + "|".join(entries) + "|")
    return "\n".join(lines)


def draw_curves() -> None:
    names = [name for name in CELLS if name.startswith("mappo") and runs_of(name)]
    figure = Figure(figsize=(2.6 * len(names), 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        cell = CELLS[name][-1]
        for k, run in enumerate(runs_of(name)):
            samples, scores = np.transpose(run["curve"])
            axes.plot(samples / 1e3, scores, "C0.-", alpha=0.7, label=None if k else "mappo")
        for k, each in enumerate((*cell.rivals, "untrained")):
            level = np.mean(rival(name, cell, each)["scores"][:CURVE_FLIGHTS])
            axes.axhline(level, color="gray" if each == "untrained" else f"C{k + 1}", linestyle="--", label=each)
        axes.set(title=cell.scenario, xlabel="thousands of samples", ylabel=UNITS[cell.metric][0], xlim=(0, None))
        axes.set_yscale("log" if cell.metric == "slot_error" else "linear")
        axes.legend(fontsize="x-small")
    figure.savefig(DOCS / "images/learning.png", dpi=90)


def main(arguments: list[str]) -> None:
    for name in [] if arguments == ["table"] else arguments[:1] or CELLS:
        for seed in map(int, arguments[1:] or (0, 1, 2)):
            if not (DOCS / f"learning/{name}-{seed}.json").exists():
                add_run(name, seed)
    page = DOCS / "training.md"
    text = re.sub(r"(?s)(<!-- learning -->).*?(<!-- end -->)", rf"\1\n\n{table()}\n\n\2", page.read_text("utf-8"))
    page.write_text(text, encoding="utf-8")
    draw_curves()


if __name__ == "__main__":
    main(sys.argv[1:])
