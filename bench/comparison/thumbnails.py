"""Episodes seen from above: as the few numbers that the journal keeps, and as the report shows them."""

import base64
import io
import zlib
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from flockopt.arrays import Array
from flockopt.bench.comparison.statistics import Row
from flockopt.bench.flights.batch import Episode
from flockopt.envs import FlockEnv, Scenario
from flockopt.envs.rendering.colors import drone_color
from flockopt.envs.rendering.layers import present_targets
from flockopt.envs.rendering.scenery import PlanView, plan_view

Thumbnail = dict[str, Any]
_MOST_TARGETS = 256
_PLAN_PIXELS = 480
_PLAN_TONES = (255, 255, 255, 221, 214, 202, 169, 176, 186)  # free; under the drones; in their way
_MARGIN = 0.05  # of the picture's size


def _badness(row: Row) -> tuple[bool, bool, float]:
    """Contacts are the worst, and the sooner the worse; then other failures; then by slot error or coverage."""
    if not row.get("completed", True):
        rest = 1e9 - row["duration"]
    elif row["slot_error"] is not None:
        rest = row["slot_error"]
    else:
        rest = -(row.get("coverage") or 0.0)
    return bool(row["collisions"]), not row["success"], rest


def typical_and_worst(rows: Sequence[Row], among: Sequence[int] | None = None) -> tuple[int, int]:
    """The numbers of the median and of the worst of `rows`, or of the nearest to those `among` the listed."""
    order = sorted(range(len(rows)), key=lambda k: _badness(rows[k]))
    ranks = [rank for rank, k in enumerate(order) if among is None or k in among]
    return order[min(ranks, key=lambda rank: abs(rank - (len(rows) - 1) // 2))], order[ranks[-1]]


def thumbnail(episode: Episode, scenario: Scenario, seed: int) -> Thumbnail:
    """Lengths are whole centimetres."""
    with closing(FlockEnv(scenario, physics="fast")) as env:  # the seed draws the same obstacles again
        env.reset(seed=seed)
        resolved = env.resolved_scenario()
    end = episode.end
    moves = np.diff(_centimetres(episode.trails[..., :2].swapaxes(0, 1)), axis=1, prepend=0)
    places = end.optimal_position[: len(moves)]
    if np.isnan(places).any():  # no optimum is known, so the targets are shown
        places = end.target_position[present_targets(end)][:_MOST_TARGETS]
    square = _square(moves.cumsum(axis=1), _centimetres(places[:, :2]))
    return {
        "drones": len(moves),
        "trails": base64.b64encode(zlib.compress(moves.astype("<i4").tobytes())).decode(),
        "places": _centimetres(places[:, :2]).tolist(),
        "obstacles": [],  # boxes and discs, which earlier versions stored in place of the plan
        "plan": _picture(plan_view(resolved, end, episode.trails), *square),
        "contact": None if episode.hit is None else _centimetres(end.position[episode.hit, :2]).tolist(),
    }


def drawing(stored: Thumbnail) -> dict[str, Any]:
    """What the report's template needs to draw a thumbnail as SVG."""
    places = np.array(stored["places"], int).reshape(-1, 2)
    drones = stored.get("drones", len(places))  # format 2 has a place for each
    moves = np.frombuffer(zlib.decompress(base64.b64decode(stored["trails"])), "<i4").reshape(drones, -1, 2)
    trails = moves.cumsum(axis=1)
    left, bottom, size = _square(trails, places)
    return {
        "view": f"{left:.0f} {-bottom - size:.0f} {size:.0f} {size:.0f}",
        "plan": stored.get("plan")
        and {"png": stored["plan"], "x": round(left), "y": round(bottom), "size": round(size)},
        "metres": size / 100,
        "dot": round(size / 90, 1),
        "trails": [
            "m" + " ".join(f"{x},{y}" for k, (x, y) in enumerate(own) if x or y or not k) for own in moves.tolist()
        ],
        "colors": [drone_color(k) for k in range(drones)],
        "ends": trails[:, -1].tolist(),
        "places": places.tolist(),
        "obstacles": np.array(stored["obstacles"], int).tolist(),
        "contact": stored["contact"] and np.array(stored["contact"], int).tolist(),
    }


def _square(trails: Array, places: Array) -> tuple[float, float, float]:
    """The left, the bottom and the side of what is shown."""
    points = np.concatenate([trails.reshape(-1, 2), places])
    low = points.min(axis=0)
    high = points.max(axis=0)
    size = float(max((high - low).max(), 100) * (1 + 2 * _MARGIN) + 60)
    return (low[0] + high[0] - size) / 2, (low[1] + high[1] - size) / 2, size


def _picture(plan: PlanView, left: float, bottom: float, size: float) -> str:
    """The obstacles as a PNG image in base64, with its first row at the bottom."""
    image = Image.new("P", (_PLAN_PIXELS, _PLAN_PIXELS))
    image.putpalette(_PLAN_TONES)
    pen = ImageDraw.Draw(image)
    rest, section, points = (
        (100 * part - (left, bottom)) * _PLAN_PIXELS / size - 0.5 for part in (plan.rest, plan.section, plan.points)
    )
    for tone, triangles in ((1, rest), (2, section)):
        for corners in triangles.reshape(-1, 6).round().tolist():
            pen.polygon(corners, tone)
    pen.point(points.ravel().tolist(), 2)
    png = io.BytesIO()
    image.save(png, "png", transparency=0)
    return base64.b64encode(png.getvalue()).decode()


def _centimetres(metres: Any) -> Any:
    return np.rint(100 * np.asarray(metres, float)).astype(np.int64)
