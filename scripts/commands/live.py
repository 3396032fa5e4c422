"""`flockopt live` and `flockopt stand-in`"""

import copy
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flockopt.errors import InputError, unknown
from flockopt.files import check_writable, run_module
from flockopt.scripts.commands import common

if TYPE_CHECKING:
    from flockopt.bench import Rollout
    from flockopt.envs import FlockEnv
    from flockopt.live import Crazyflies, Limits, LiveFlight

BACKENDS = ("sim", "cflib")
WENT_WRONG = 1  # the exit status of a flight that was cut short, or had a crash

Scenario = Annotated[str, typer.Option(metavar="NAME|FILE")]
Faults = Annotated[
    list[str] | None,
    typer.Option(
        "--fault",
        metavar="KIND:DRONE:START",
        help="For stand-ins: battery, tracking, radio, telemetry or late, in seconds after arming; "
        "add :END if it ends. Or turned:DRONE:DEGREES.",
    ),
]


def live(
    scenario: Scenario = "lab",
    controller: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A name, file.py:Class or a trained policy. Default: the scenario's."),
    ] = None,
    task: common.Task = None,
    backend: Annotated[
        str | None, typer.Option(metavar="sim|cflib", help="Default: sim, or cflib with --uris or --stand-ins.")
    ] = None,
    uris: Annotated[list[str] | None, typer.Option(metavar="URI", help="For cflib: one for each drone.")] = None,
    stand_ins: Annotated[bool, typer.Option("--stand-ins", help="For cflib: rehearse on stand-in drones.")] = False,
    faults: Faults = None,
    tracker: Annotated[
        str | None, typer.Option(metavar="FILE.py:FUNCTION", help="For cflib: returns the motion-capture poses.")
    ] = None,
    arm: Annotated[bool, typer.Option("--arm", help="For cflib: fly. Without it, only the checks are run.")] = False,
    addresses: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="One for each agent. Default: free ports of 127.0.0.1."),
    ] = None,
    limits: Annotated[
        list[str] | None, typer.Option("--limit", metavar="KEY=VALUE", help="Of the supervisor (low_battery=3.3).")
    ] = None,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="For sim: wait for the agents instead of the clock.")
    ] = False,
    physics: Annotated[str | None, typer.Option(metavar="NAME", help="For sim: pybullet (default) or fast.")] = None,
    seed: int = 0,
    safety: Annotated[bool, typer.Option(help="Pass commands through the safety filter.")] = True,
    planner: common.Planner = None,
    settings: common.Settings = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE.npz", help="Default: live-<date>-<time>.npz.")] = None,
    simulation: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Also simulate the same flight, and keep that rollout.")
    ] = None,
    plot: common.Plot = None,
    json: common.Json = False,
) -> None:
    """Fly in real time with one process for each drone: in the simulator, on stand-ins or on Crazyflies."""
    from flockopt.bench.flights.plot import check_plot_path
    from flockopt.live import Clock, LiveFlight, LockstepClock

    for_cflib = {"--uris": uris, "--stand-ins": stand_ins, "--fault": faults, "--tracker": tracker, "--arm": arm}
    backend = backend or ("cflib" if uris or stand_ins else "sim")
    _check_options(backend, for_cflib, {"--lockstep": lockstep, "--physics": physics})
    if plot:
        check_plot_path(plot)
    save = save or Path(time.strftime("live-%Y%m%d-%H%M%S.npz"))
    outputs = [check_writable(path).resolve() for path in (save, simulation, plot) if path]
    if len(set(outputs)) < len(outputs):
        raise InputError("--save, --simulation and --plot each need a file of their own")
    with ExitStack() as stack:
        options: dict[str, Any] = {"physics": physics or "pybullet", "clock": LockstepClock() if lockstep else Clock()}
        if backend == "cflib":
            options = {"physics": "fast", "backend": lambda env: _crazyflies(env, stack, uris, faults, tracker)}
        options |= {"addresses": addresses, "limits": _limits(limits), "seed": seed, "safety": safety}
        options |= {"planner": planner}
        flight = LiveFlight(scenario, controller, **options, **_flight_settings(settings, task))
        if backend == "cflib" and not arm:
            flight.check()
            _print_checked(flight, json)
            return
        interrupted = _fly(flight, save)
    rollout = flight.rollout() if flight.steps else None
    results = _results(flight, rollout, simulation, plot) if rollout else {"live": flight.report()}
    report = {"scenario": scenario, **results, "interrupted": interrupted}
    if json:
        common.print_json(report)
    else:
        _print(report, rollout)
    if rollout and (simulation or plot):
        common.err.print(f"Wrote {', '.join(str(path) for path in (simulation, plot) if path)}")
    if interrupted:
        raise typer.Exit(common.INTERRUPTED)
    if not (rollout and rollout.metrics["completed"]) or report["live"]["crashes"]:
        raise typer.Exit(WENT_WRONG)


def stand_in(
    scenario: Scenario = "lab",
    port: Annotated[int, typer.Option(help="Of drone 0; the others follow. 0 takes free ones.")] = 19850,
    seed: int = 0,
    faults: Faults = None,
    settings: common.Settings = None,
) -> None:
    """Run a stand-in Crazyflie for each drone on 127.0.0.1, for `flockopt live` or your own cflib program."""
    from flockopt.envs import FlockEnv, load_scenario
    from flockopt.live import Fault, StandIns
    from flockopt.live.flight import live_settings
    from flockopt.live.signals import handled

    loaded = load_scenario(scenario, **common.parse_settings(settings))
    env = FlockEnv(load_scenario(loaded, **live_settings(loaded)), physics="fast")
    env.reset(seed=seed)
    stopped = threading.Event()
    with StandIns(env, port, map(Fault.parse, faults or [])) as drones, handled(lambda _: stopped.set()):
        common.out.print(" ".join(drones.uris), soft_wrap=True)
        common.out.file.flush()
        common.err.print("The stand-ins are on the floor under their starts. Ctrl-C switches them off.")
        while not stopped.is_set():
            time.sleep(0.1)
        for crash in drones.crashes:
            common.err.print(crash)


def _check_options(backend: str, for_cflib: dict[str, Any], for_sim: dict[str, Any]) -> None:
    if backend not in BACKENDS:
        raise InputError(unknown("back end", backend, BACKENDS))
    if misplaced := [option for option, value in (for_cflib if backend == "sim" else for_sim).items() if value]:
        raise InputError(f"{misplaced[0]} does not go with --backend {backend}")
    if backend == "cflib" and bool(for_cflib["--uris"]) == for_cflib["--stand-ins"]:
        raise InputError("--backend cflib needs either --uris, one for each drone, or --stand-ins")
    if for_cflib["--fault"] and not for_cflib["--stand-ins"]:
        raise InputError("--fault goes with --stand-ins")


def _flight_settings(pairs: list[str] | None, task: str | None) -> dict[str, Any]:
    settings = common.parse_settings(pairs, task)
    options = {
        "scenario",
        "controller",
        "backend",
        "addresses",
        "limits",
        "clock",
        "seed",
        "physics",
        "safety",
        "planner",
    }
    if clash := options & settings.keys():
        raise InputError(f"{min(clash)} is no setting for --set; see flockopt live --help")
    return settings


def _limits(pairs: list[str] | None) -> "Limits":
    from flockopt.live import Limits

    given = common.parse_settings(pairs)
    valid = [field.name for field in fields(Limits)]
    if strange := given.keys() - valid:
        raise InputError(unknown("limit", min(strange), valid))
    return Limits(**given)


def _crazyflies(
    env: "FlockEnv", stack: ExitStack, uris: list[str] | None, faults: list[str] | None, tracker: str | None
) -> "Crazyflies":
    """The drones at `uris`, or else stand-ins that last as long as `stack`."""
    from flockopt.live import Crazyflies, Fault, StandIns

    if not uris:
        uris = stack.enter_context(StandIns(copy.deepcopy(env), faults=map(Fault.parse, faults or []))).uris
    return Crazyflies(env, uris, _tracker(tracker) if tracker else None)


def _tracker(name: str) -> Callable[[], Any]:
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"--tracker must be FILE.py:FUNCTION, not {name!r}")
    try:
        functions = {key: value for key, value in vars(run_module(Path(file))).items() if callable(value)}
    except Exception as error:
        raise InputError(f"cannot load the tracker {name}: {type(error).__name__}: {error}") from error
    if attribute not in functions:
        raise InputError(f"{file}: {unknown('function', attribute, functions)}")
    return functions[attribute]


def _fly(flight: "LiveFlight", save: Path) -> bool:
    """Returns whether it was interrupted. Whatever ends the flight, what was flown is kept."""
    from flockopt.live.signals import handled

    signals: list[int] = []
    over = threading.Event()
    teller = threading.Thread(target=_tell, args=(flight, over), daemon=True)
    common.err.print("Starting the agents. Ctrl-C lands the drones, and a second Ctrl-C stops their motors.")
    teller.start()
    try:
        with handled(signals.append):
            flight.run(save=save)
    finally:
        over.set()
        teller.join()
        if flight.saved:
            with suppress(OSError):
                common.err.print(f"Wrote {flight.saved}")
    return bool(signals)


def _tell(flight: "LiveFlight", over: threading.Event) -> None:
    """Print the flight's events. A terminal that is paused or closed holds up this thread alone."""
    told: set[Any] = set()
    is_last = False
    with suppress(OSError):
        while not is_last:
            is_last = over.wait(0.05)
            for event in flight.events:
                if event not in told:
                    told.add(event)
                    common.err.print(f"{event.time:6.1f} s  {event.text}")


def _results(flight: "LiveFlight", rollout: "Rollout", simulation: Path | None, plot: Path | None) -> dict[str, Any]:
    from flockopt.bench import save_plot

    results = rollout.settings | rollout.metrics
    if simulation:
        simulated = flight.simulate()
        simulated.save(simulation)
        steps = min(len(rollout), len(simulated))
        apart = rollout["position"][:steps] - simulated["position"][:steps]
        results["from_simulation"] = float((apart**2).sum(axis=2).max() ** 0.5)
    if plot:
        save_plot(rollout, plot)
    return results


def _print_checked(flight: "LiveFlight", json: bool) -> None:
    if json:
        common.print_json({"checked": True, "armed": False, "start": flight.start.tolist()})
    else:
        common.out.print(f"All {flight.team.num_drones} drones passed the checks. None was armed: add --arm to fly.")


def _part(figures: dict[str, float | None]) -> str:
    forms = {"duration": "{:.1f} s", "min_clearance": "least gap {:.3f} m", "touchdown_speed": "down at {:.2f} m/s"}
    return ", ".join(form.format(figures[name]) for name, form in forms.items() if figures[name] is not None)


def _print(report: dict[str, Any], rollout: "Rollout | None") -> None:
    from flockopt.bench.flights.units import flight_rows

    live = report["live"]
    rows = [["ending", live["ending"]], ["drones", ", ".join(live["drones"])]]
    rows += [["crash", crash] for crash in live["crashes"]] or [["crashes", "none"]]
    rows += [[name.replace("_", "-"), _part(live[name])] for name in ("take_off", "landing") if live[name]]
    if rollout:
        packets = ", ".join(f"{count} {name}" for name, count in live["packets"].items() if count and "_" not in name)
        rows += [
            *map(list, flight_rows(rollout.metrics)),
            ["speed", f"{live['speed']:.2f} times real time"],
            ["late steps", str(live["late_steps"])],
            ["missed commands", str(live["missed_commands"])],
            ["an agent's step", f"{live['agent_ms']:.2f} ms of CPU; 99% within {live['agent_ms_99']:.2f}"],
            ["the station's step", f"{live['station_ms']:.2f} ms of CPU"],
            ["packets", packets or "none"],
        ]
    if "from_simulation" in report:
        rows.append(["farthest from the simulation", f"{1e3 * report['from_simulation']:.1f} mm"])
    common.print_table(f"{report['scenario']}: live on {live['backend']}", ["metric", "value"], rows)
