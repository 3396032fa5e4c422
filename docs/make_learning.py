"""Train and score the policies of docs/training.md, and rewrite its table and its learning curves.

`python docs/make_learning.py` does whatever docs/learning lacks, and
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
from flockopt.controllers.learned.compact import Memoryless
from flockopt.controllers.learned.controller import LearnedController
from flockopt.controllers.learned.mappo.design import HIDDEN, Design
from flockopt.controllers.learned.mappo.options import VIEWS
from flockopt.controllers.learned.policy import COMPACT, WITH_MEMORY, Policy

DOCS = Path(__file__).parent
RUNS = DOCS.parent / "out/learning"
FORMAT = 1
SEEDS, CURVE_FLIGHTS = range(6000, 6040), 10
HYBRID_UNIT = 1.5  # m; of the way to its estimate, in a hybrid's observation
UNITS = {
    "slot_error": ("mm", 1e3),
    "coverage": ("% in sight", 100.0),
    "success": ("% succeed", 100.0),
    "settling_time": ("s to arrive", 1.0),
}


class Cell(NamedTuple):
    scenario: str
    metric: str
    rivals: tuple[str, ...] = ()
    safety: bool = True
    walls: bool = True

    @property
    def key(self) -> str:
        return self.scenario + "-open" * (not self.walls) + "-time" * (self.metric == "settling_time")

    @property
    def title(self) -> str:
        return f"`{self.scenario}`{'' if self.safety else ', bare'}{'' if self.walls else ', no walls'}"


OPEN, LOSSY = Cell("open", "slot_error", ("admm",)), Cell("lossy", "slot_error", ("admm", "consensus"))
HALL, SCARCE, LOOKOUT = (Cell(name, "coverage", ("watch", "local")) for name in ("hall", "scarce", "lookout"))
SWAP = Cell("swap", "success", ("dmpc",), safety=False)
MATCHING = Cell("matching", "success", ("assign", "local"))
MATCHING_TIME = MATCHING._replace(metric="settling_time")
BARE_MATCHING = Cell("matching", "success", safety=False, walls=False)
PAYLOAD = Cell("payload", "slot_error", ("allocation",))
# The last cell of each has the learning curve, and for mappo the flights with no messages.
RETRAINED = {
    "mappo-track": [OPEN, LOSSY],
    "mappo-navigate": [SWAP],
    "mappo-watch": [HALL, SCARCE],
    "mappo-cameras": [LOOKOUT],
    "mappo-assign": [MATCHING],
    "ippo-track": [OPEN, LOSSY],
    "ppo-watch": [HALL],
}
# The others are flown only as they are shipped.
CELLS = RETRAINED | {
    **{f"{algo}-track": [LOSSY] for algo in ("ppo", "sac")},
    **{f"{algo}-navigate": [SWAP] for algo in ("ippo", "ppo")},
    "sac-navigate": [SWAP, Cell("escort", "slot_error")],
    **{f"{algo}-allocate": [PAYLOAD] for algo in ("ippo", "ppo", "sac")},
    "ippo-assign": [MATCHING, MATCHING_TIME],
    "ppo-assign": [MATCHING, MATCHING_TIME, BARE_MATCHING],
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


def untrained(name: str) -> type[LearnedController]:
    """A policy's controller, with its observation and aids, and a rule in place of its network.

    Where the policy chooses a pose the rule is `Greedy`. Otherwise it flies along `way`, or to a hybrid's estimate.
    """

    class Untrained(LearnedController):
        def _shipped_file(self) -> Path:
            return shipped(name)

        def __init__(self, team: flockopt.Team, **gains: Any) -> None:
            super().__init__(team, **gains)
            pilot, policy = self._pilot, self.policy
            if policy.format == WITH_MEMORY:
                pilot._act = lambda rows: np.clip(2 * HYBRID_UNIT * rows[:, 3:6], -1, 1) * team.max_speed
            elif policy.layout.picks:
                pilot._actor = Memoryless(lambda rows: np.tile([1.0, 0.0, 0.0], (len(rows), 1)))
            elif policy.format == COMPACT:
                gain = 1 / policy.layout.place if policy.layout.place else 2
                pilot._actor = Memoryless(lambda rows: gain * rows[:, :3])
            elif policy.layout.has_candidates:
                pilot._actor = Greedy(pilot._design)
            else:
                pilot._actor = Memoryless(lambda rows: np.pad(2 * rows[:, :3], [(0, 0), (0, pilot._design.message)]))

    return Untrained


def shipped(name: str) -> Path:
    return assets.ROOT / f"policies/{name}.npz"


def flown(cell: Cell, controller: Any, seeds: range = SEEDS, **keys: Any) -> dict[str, Any]:
    pairing = Pairing(cell.scenario, controller, cell.safety, None, keys | ({} if cell.walls else {"course.walls": 0}))
    metrics = [each.metrics for each in fly_batch(pairing, seeds, "fast")]
    scale = UNITS[cell.metric][1]
    if cell.metric == "settling_time":  # a team that never arrives has taken the whole flight
        metrics = [each | {cell.metric: each[cell.metric] or pairing.scenario.duration} for each in metrics]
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


def trained(name: str, seed: int) -> Path:
    folder = RUNS / f"{name}-{seed}"
    command = re.sub(r"--seed \d+", f"--seed {seed}", Policy.load(shipped(name)).record["command"])
    if not (folder / "curve.png").exists():
        subprocess.run(
            [Path(sys.executable).with_name("flockopt"), *shlex.split(command)[1:], "--out", str(folder)], check=True
        )
    return folder / "policy.npz"


def add_run(name: str, seed: int) -> None:
    path = trained(name, seed) if name in RETRAINED else shipped(name)
    record, last = Policy.load(path).record, CELLS[name][-1]
    run = {key: record[key] for key in ("command", "steps")}
    run |= {cell.key: flown(cell, path) for cell in CELLS[name]}
    if record["algo"] == "mappo":
        run["silent"] = flown(last, "mappo", messages=False, **{"controller.weights": str(path)})
        run["blank"] = flown(last, without_learned_numbers(path.parent))
    if name in RETRAINED:
        snapshots = sorted((path.parent / "snapshots").iterdir(), key=lambda each: int(each.stem))
        curve = [(int(each.stem), flown(last, each, SEEDS[:CURVE_FLIGHTS])["scores"]) for each in snapshots]
        curve.append((record["steps"], run[last.key]["scores"][:CURVE_FLIGHTS]))
        run["curve"] = [(samples, round(float(np.mean(scores)), 2)) for samples, scores in curve]
    store(f"{name}-{seed}", run)


def rival(name: str, cell: Cell, controller: str) -> dict[str, Any]:
    is_rule = controller == "untrained"
    label = f"{cell.key}-{controller}" + f"-{name}" * is_rule
    if not (DOCS / f"learning/{label}.json").exists():
        store(label, flown(cell, untrained(name) if is_rule else controller))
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
    listed = set()  # a cell's rivals stand in its first row
    for name, cells in CELLS.items():
        for cell in cells if (runs := runs_of(name)) else []:
            own = [run[cell.key] for run in runs]
            has_cuts = cell == cells[-1] and "silent" in runs[0]
            cuts = [shown(cell, [run[key] for run in runs]) if has_cuts else "" for key in ("silent", "blank")]
            rivals = {each: rival(name, cell, each) for each in cell.rivals if cell not in listed}
            listed.add(cell)
            entries = [
                f"`{name}`",
                f"{cell.title}: {UNITS[cell.metric][0]}",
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
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    for number, name in enumerate(RETRAINED, 1):
        axes = figure.add_subplot(2, 4, number)
        cell = CELLS[name][-1]
        for k, run in enumerate(runs_of(name)):
            samples, scores = np.transpose(run["curve"])
            axes.plot(samples / 1e3, scores, "C0.-", alpha=0.7, label=None if k else name)
        for k, each in enumerate((*cell.rivals, "untrained")):
            level = np.mean(rival(name, cell, each)["scores"][:CURVE_FLIGHTS])
            axes.axhline(level, color="gray" if each == "untrained" else f"C{k + 1}", linestyle="--", label=each)
        axes.set(title=cell.scenario, xlabel="thousands of samples", ylabel=UNITS[cell.metric][0], xlim=(0, None))
        axes.set_yscale("log" if cell.metric == "slot_error" else "linear")
        axes.legend(fontsize="x-small")
    figure.savefig(DOCS / "images/learning.png", dpi=90)


def main(arguments: list[str]) -> None:
    for name in [] if arguments == ["table"] else arguments[:1] or CELLS:
        for seed in map(int, arguments[1:] or range(3 if name in RETRAINED else 1)):
            if not (DOCS / f"learning/{name}-{seed}.json").exists():
                add_run(name, seed)
    page = DOCS / "training.md"
    text = re.sub(r"(?s)(<!-- learning -->).*?(<!-- end -->)", rf"\1\n\n{table()}\n\n\2", page.read_text("utf-8"))
    page.write_text(text, encoding="utf-8")
    draw_curves()


if __name__ == "__main__":
    main(sys.argv[1:])
