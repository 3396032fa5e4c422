"""Draw the pictures of the README and the tutorial, the latter by running the tutorial's own code."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import flockopt
from flockopt import bench
from flockopt.bench.comparison import charts

DOCS = Path(__file__).parent.resolve()


def draw_lookout() -> None:
    """A flight's plot, beside what one camera gives at its end."""
    camera = flockopt.load_scenario("lookout").to_dict()["camera"] | {"images": ["rgb", "depth", "segmentation"]}
    keys: dict[str, Any] = {"physics": "fast", "camera": camera, "duration": 12}
    flight = flockopt.fly("lookout", seed=2, **keys)
    env = flockopt.make_env("lookout", **keys)
    obs, _ = env.reset(seed=2)
    for action in flight["action"]:
        obs = env.step(action)[0]
    figure = flight.plot()
    for k, name in enumerate(camera["images"]):
        axes = figure.add_axes((0.05 + 0.31 * k, -0.42, 0.28, 0.36), title=f"drone 0: {name}", xticks=[], yticks=[])
        axes.imshow(obs[name][0])
    figure.savefig(DOCS / "images/lookout.png", dpi=70, bbox_inches="tight")


def main() -> None:
    draw_lookout()
    bench.save_video(flockopt.fly("hall", physics="fast"), DOCS / "images/hall.gif")
    code = "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.DOTALL))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        names: dict[str, Any] = {}
        exec(code, names)
        for name in ("forest", "door"):
            shutil.copy(f"out/{name}.png", DOCS / f"images/tutorial-{name}.png")
    (DOCS / "images/tutorial-compare.png").write_bytes(charts.png(charts.overview(names["results"].summary)))


if __name__ == "__main__":
    main()
