"""The project's own rules: import directions, public names, and documents that run."""

import ast
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys

import pytest
from support import ROOT

import flockopt
from flockopt.scripts import examples

MAY_IMPORT = {
    "assets": set(),
    "core": set(),
    "optim": {"core"},
    "envs": {"core", "assets", "optim"},
    "controllers": {"core", "assets", "optim"},
    "bench": {"core", "assets", "optim", "envs", "controllers"},
    "scripts": {"core", "assets", "optim", "envs", "controllers", "bench"},
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} uses a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    for path in set((ROOT / layer).rglob("*.py")) - {ROOT / "core/__init__.py"}:
        for package, part, *_ in (f"{name}.".split(".") for name in imports(path)):
            if package == "flockopt":
                assert (part if part in MAY_IMPORT else "core") in MAY_IMPORT[layer] | {layer}, (path, part)
            assert "pybullet" not in package or layer == "envs", path
            assert package not in ("torch", "stable_baselines3") or path.parent.name in ("training", "examples"), path


def test_importing_loads_nothing_heavy_and_controllers_need_no_simulator():
    program = (
        "import sys, flockopt; assert not {'numba', 'pybullet', 'flockopt.envs'} & set(sys.modules);"
        "flockopt.make_controller('barrier', flockopt.Team(task='track', num_drones=2, edges=((0, 1),)));"
        "assert not {'pybullet', 'flockopt.envs'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-P", "-c", program], check=True)


def public_names():
    """Every public name with its arguments, the commands with their flags, the ids and the observation's keys."""
    import gymnasium
    import typer.main

    from flockopt.scripts.main import app

    flockopt.load_scenario("open")  # pydantic gives Scenario its signature on first use
    for module in map(
        importlib.import_module,
        ("flockopt", "flockopt.optim", "flockopt.envs", "flockopt.controllers", "flockopt.bench"),
    ):
        for name in module.__all__:
            value = getattr(module, name)
            plain = isinstance(value, type) and issubclass(value, Exception)
            yield f"{module.__name__}.{name}" + ("" if plain else f"({', '.join(inspect.signature(value).parameters)})")
    for name, command in typer.main.get_command(app).commands.items():
        yield f"flockopt {name} " + " ".join(
            flag for option in command.params for flag in (*option.opts, *option.secondary_opts)
        )
    for env_id in (name for name in gymnasium.registry if name.startswith("flockopt/")):
        yield f"{env_id}: " + " ".join(gymnasium.make(env_id, physics="fast").observation_space)
    yield "scenarios: " + " ".join(flockopt.list_scenarios())
    yield "controllers: " + " ".join(flockopt.list_controllers())


def test_public_names_are_pinned():
    assert list(public_names()) == (ROOT / "tests/data/public-names.txt").read_text().splitlines()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")], ids=lambda page: page.name
)
def test_the_manuals_code_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    calls = [f"{name}()\n" for name in re.findall(r"^def (test_\w+)", "".join(blocks), re.MULTILINE)]
    (tmp_path / "page.py").write_text("\n".join(blocks + calls), encoding="utf-8")
    subprocess.run([sys.executable, "-P", "page.py"], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_scenarios_load_and_its_links_resolve(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    for block in re.findall(r"```toml\n(format.*?)```", text, re.DOTALL):
        (tmp_path / "page.toml").write_text(block, encoding="utf-8")
        assert flockopt.fly(tmp_path / "page.toml", physics="fast").metrics["success"]
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(examples.__path__)])
def test_examples_run(name):
    command = [sys.executable, "-P", "-m", f"{examples.__name__}.{name}", "64"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout
