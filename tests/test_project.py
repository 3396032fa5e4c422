"""The project's own rules: what may import what, and the names that were released."""

import ast
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from itertools import islice

import networkx as nx
import pytest
from support import ROOT

import flockopt

MAY_IMPORT = {
    "assets": set(),
    "core": set(),
    "optim": {"core"},
    "envs": {"core", "assets", "optim"},
    "controllers": {"core", "assets", "optim"},
    "bench": {"core", "assets", "optim", "envs", "controllers"},
    "live": {"core", "assets", "optim", "envs", "controllers", "bench"},
    "scripts": {"core", "assets", "optim", "envs", "controllers", "bench", "live"},
}


@cache
def imports(path):
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} uses a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    for path in set((ROOT / layer).rglob("*.py")) - {ROOT / "core/__init__.py"}:
        for package, part, *_ in (f"{name}.".split(".") for name in imports(path)):
            if package == "flockopt":
                assert (part if part in MAY_IMPORT else "core") in MAY_IMPORT[layer] | {layer}, (path, part)
            assert "pybullet" not in package or layer == "envs", path
            assert package not in ("torch", "stable_baselines3") or path.parent.name in ("training", "examples"), path


def test_few_files_name_a_shape():
    """The rest ask the geometry. Those outside it read or write a format that has shapes."""
    name = re.compile(r"\b(BOX|SPHERE|(FINITE_)?CYLINDER|TRIANGLE|COMPOUND|SHAPES)\b|\"(box|sphere|cylinder)\"")
    sources = [path for layer in MAY_IMPORT for path in (ROOT / layer).rglob("*.py")]
    naming = [path.relative_to(ROOT) for path in sources if name.search(path.read_text(encoding="utf-8"))]
    assert 0 < len(naming) <= 8, naming
    assert not [path for path in naming if path.parts[0] == "controllers"]


def test_a_class_name_means_one_thing():
    """Two `State`s were released. A name with an underscore does not leave its file."""
    sources = [path for layer in MAY_IMPORT for path in (ROOT / layer).rglob("*.py") if path.parent.name != "examples"]
    names = Counter(
        name for path in sources for name in re.findall(r"^class ([A-Z]\w*)", path.read_text("utf-8"), re.M)
    )
    assert {name: count for name, count in names.items() if count > 1} == {"State": 2}


def module_imports():
    """Each source file, with those of the project that it imports anywhere: in functions and for types too."""
    files = {path for layer in MAY_IMPORT for path in (ROOT / layer).rglob("*.py")} - {ROOT / "core/__init__.py"}
    for path in files:
        for dotted in imports(path):
            if dotted.startswith("flockopt."):
                source = source_of(dotted) or source_of(dotted.rpartition(".")[0])
                if source in files:
                    yield path.relative_to(ROOT), source.relative_to(ROOT)


def test_no_modules_import_each_other():
    assert list(islice(nx.simple_cycles(nx.DiGraph(module_imports())), 5)) == []


def test_no_folders_import_each_other():
    """Within each folder, its files and its subfolders, each taken whole, import one way."""
    graph = nx.DiGraph()
    for user, used in module_imports():
        depth = next(k for k, (a, b) in enumerate(zip(user.parts, used.parts, strict=False)) if a != b)
        graph.add_edge("/".join(user.parts[: depth + 1]), "/".join(used.parts[: depth + 1]))
    assert list(islice(nx.simple_cycles(graph, length_bound=4), 20)) == []
    assert nx.is_directed_acyclic_graph(graph)


def test_importing_loads_nothing_heavy_and_controllers_need_no_simulator():
    program = (
        "import sys, flockopt; assert not {'numba', 'pybullet', 'flockopt.envs'} & set(sys.modules);"
        "flockopt.make_controller('barrier', flockopt.Team(task='track', num_drones=2, edges=((0, 1),)));"
        "assert not {'pybullet', 'flockopt.envs'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-P", "-c", program], check=True)


def public_values():
    for name in (
        "flockopt",
        "flockopt.optim",
        "flockopt.envs",
        "flockopt.controllers",
        "flockopt.bench",
        "flockopt.live",
    ):
        module = importlib.import_module(name)
        yield from ((f"{name}.{own}", getattr(module, own)) for own in module.__all__)


def test_every_public_name_and_method_has_a_docstring():
    for name, value in public_values():
        assert inspect.getdoc(value), name
        for own, member in inspect.getmembers(value) if isinstance(value, type) else ():
            function = member.fget if isinstance(member, property) else member
            if own[0] != "_" and callable(function) and "flockopt" in str(getattr(function, "__module__", "")):
                assert inspect.getdoc(member), f"{name}.{own}"


def public_names():
    """Every public name with its arguments, the commands with their flags, the ids and the observation's keys."""
    import gymnasium
    import typer.main

    from flockopt.scripts.main import app

    flockopt.load_scenario("open")  # pydantic gives Scenario its signature on first use
    for name, value in public_values():
        plain = isinstance(value, type) and issubclass(value, Exception)
        yield name + ("" if plain else f"({', '.join(inspect.signature(value).parameters)})")
    for name, command in typer.main.get_command(app).commands.items():
        yield f"flockopt {name} " + " ".join(
            flag for option in command.params for flag in (*option.opts, *option.secondary_opts)
        )
    for env_id in (name for name in gymnasium.registry if name.startswith("flockopt/")):
        yield f"{env_id}: " + " ".join(gymnasium.make(env_id, physics="fast").observation_space)
    yield "scenarios: " + " ".join(flockopt.list_scenarios())
    yield "controllers: " + " ".join(flockopt.list_controllers())


def entries(lines):
    """Each line's subject, and its arguments, flags, keys or names in order."""
    pairs = [re.fullmatch(r"(flockopt \w+|[^(: ]+)[(: ]*(.*?)\)?", line).groups() for line in lines]
    return {subject: parts.replace(",", " ").split() for subject, parts in pairs}


@pytest.mark.parametrize("release", sorted((ROOT / "tests/data/released-names").iterdir()), ids=lambda path: path.stem)
def test_nothing_that_was_released_is_gone(release):
    now = entries(public_names())
    for subject, parts in entries(release.read_text().splitlines()).items():
        assert subject in now
        if subject.startswith("flockopt/"):  # stored models depend on the default observation
            assert now[subject] == parts
        elif subject.startswith("flockopt."):  # positional arguments keep their places
            assert [part for part in now[subject] if part in parts] == parts, subject
            places = positional(subject)
            assert [part for part in places if part in parts] == places[: len(set(places) & set(parts))], subject
        else:
            assert set(parts) <= set(now[subject]), subject


def positional(subject):
    value = pkgutil.resolve_name(subject)
    if isinstance(value, type) and issubclass(value, Exception):
        return []
    return [
        name for name, part in inspect.signature(value).parameters.items() if part.kind <= part.POSITIONAL_OR_KEYWORD
    ]


@cache
def source_of(module):
    _, *parts = module.split(".")
    base = ROOT.joinpath(*parts) if parts and parts[0] in MAY_IMPORT else ROOT.joinpath("core", *parts)
    return next((file for file in (base / "__init__.py", base.with_suffix(".py")) if file.is_file()), None)


def used_names(path):
    """The (module, name) pairs of flockopt that a file imports, or reads from a module that it imports."""
    text = path.read_text(encoding="utf-8")
    for dotted in imports(path):
        if dotted.startswith("flockopt."):
            module, _, name = dotted.rpartition(".")
            if source_of(dotted):
                yield from ((dotted, used) for used in re.findall(rf"(?<![\w.]){name}\.([A-Za-z_]\w*)", text))
            else:
                yield module, name


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_packages_use_only_what_the_others_hand_out(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for module, name in used_names(path):
            source = source_of(module).relative_to(ROOT)
            if source.parts[0] in (layer, "assets"):
                continue
            loaded, where = importlib.import_module(module), f"{path} uses {module}.{name}"
            front_door = source.name == "__init__.py" and len(source.parts) == 2
            assert front_door or ("._" not in module and "Internal" in loaded.__doc__), where
            assert not name.startswith("_"), where
            assert source.parts[0] == "core" or name in loaded.__all__, where
