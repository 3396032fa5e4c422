"""`flockopt list`"""

from flockopt.errors import FlockoptError
from flockopt.scripts.commands import common


def list_all(json: common.Json = False) -> None:
    """List the scenarios, controllers, physics engines and the papers' examples."""
    from flockopt.bench.flights.pairing import default_controller
    from flockopt.bench.papers import EXAMPLES
    from flockopt.controllers import list_controllers
    from flockopt.envs import list_scenarios, load_scenario
    from flockopt.envs.physics.engine import ENGINES

    scenarios = [
        {
            "name": name,
            "task": str(s.task),
            "drones": s.num_drones,
            "controller": default_controller(s),
            "description": s.description,
        }
        for name, s in ((name, load_scenario(name)) for name in list_scenarios())
    ]
    controllers = [_describe(name) for name in list_controllers()]
    if json:
        common.print_json(
            {"scenarios": scenarios, "controllers": controllers, "physics": list(ENGINES), "examples": list(EXAMPLES)}
        )
        return
    for title, entries in (("Scenarios", scenarios), ("Controllers", controllers)):
        rows = [
            [" ".join(value) if isinstance(value, list) else str(value) for value in entry.values()]
            for entry in entries
        ]
        common.print_table(title, list(entries[0]), rows)
    common.out.print(f"Physics: {', '.join(ENGINES)}\nExamples for `flockopt reproduce`: {', '.join(EXAMPLES)}")


def _describe(name: str) -> dict[str, object]:
    from flockopt.controllers.assembly.registry import find_controller, tasks_of

    try:
        kind, _ = find_controller(name)
    except FlockoptError as error:  # one broken plugin must not hide the rest
        return {"name": name, "tasks": [], "description": str(error)}
    return {"name": name, "tasks": tasks_of(name), "description": (kind.__doc__ or "").strip().partition("\n")[0]}
