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


def main() -> None:
    bench.save_video(flockopt.fly("hall", physics="fast"), DOCS / "images/hall.gif")
    code = "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.DOTALL))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        names: dict[str, Any] = {}
        exec(code, names)
        for name in ("forest", "door"):
            shutil.copy(f"out/{name}.png", DOCS / f"images/tutorial-{name}.png")
    lossy = [entry for entry in names["results"].summary if entry["scenario"] == "lossy"]
    (DOCS / "images/tutorial-compare.png").write_bytes(charts.png(charts.overview(lossy)))


if __name__ == "__main__":
    main()
