"""The manual's code and scenarios run, its links resolve, and so do the examples."""

import pkgutil
import re
import runpy
import sys
from functools import partial

import gymnasium
import pytest
from support import ROOT, succeeds

from flockopt.envs.scenarios import loading
from flockopt.scripts import examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")], ids=lambda page: page.name
)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch, no_workers, no_layout):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    calls = [f"{name}()\n" for name in re.findall(r"^def (test_\w+)", "".join(blocks), re.MULTILINE)]
    (tmp_path / "page.py").write_text("\n".join(blocks + calls), encoding="utf-8")
    monkeypatch.setattr(loading, "_REGISTRY", dict(loading._REGISTRY))
    monkeypatch.chdir(tmp_path)
    runpy.run_path("page.py", run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_scenarios_load_and_its_links_resolve(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    for block in re.findall(r"```toml\n(format.*?)```", text, re.DOTALL):
        (tmp_path / "page.toml").write_text(block, encoding="utf-8")
        assert succeeds(tmp_path / "page.toml")
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize(
    "name", [module.name for module in pkgutil.iter_modules(examples.__path__) if module.name != "mappo"]
)
def test_examples_run(name, monkeypatch, capsys):
    from stable_baselines3 import PPO

    monkeypatch.setattr("stable_baselines3.PPO", partial(PPO, n_steps=64))
    make = gymnasium.make
    monkeypatch.setattr(gymnasium, "make", lambda *arguments, **keys: make(*arguments, **keys | {"duration": 0.5}))
    monkeypatch.setattr(sys, "argv", [name, "64"])
    runpy.run_path(f"{examples.__path__[0]}/{name}.py", run_name="__main__")
    assert capsys.readouterr().out


def test_mappo_begins_to_learn():
    """Eight updates take the worst drone about 0.5 m nearer to its goal. `make acceptance` trains it in full."""
    from flockopt.scripts.examples import mappo

    def error(steps):
        flights = mappo.flights(mappo.train(steps), 3, duration=4, on_collision="continue")
        return sum(flight["final_error"] for flight in flights) / len(flights)

    assert error(65_536) < error(0) - 0.2
