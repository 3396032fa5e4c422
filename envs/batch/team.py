"""What a scenario tells the controllers before the flight."""

from collections.abc import Sequence

import numpy as np

from flockopt.envs.batch.solids import is_plain
from flockopt.envs.physics.engine import Engine
from flockopt.envs.scenarios import layout as layouts
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.scenarios.schema.drones import PER_DRONE_NUMBERS
from flockopt.envs.scenarios.schema.range_sensor import sensor_of
from flockopt.range_sensor import RangeSensor
from flockopt.team import Team


def make_team(scenario: Scenario, sample: layouts.Layout, engine: type[Engine], link_slots: int) -> Team:
    graph = scenario.graph()
    fence = layouts.geofence(scenario)
    network = scenario.network
    targets = np.concatenate([paths.points[np.searchsorted(paths.times[1:], 0.0)] for paths in sample.targets])
    hidden = not scenario.task.prototype.hands_out_targets
    spread = 0.0 if hidden else np.linalg.norm(targets - targets.mean(axis=0), axis=-1).max()
    sensor = scenario.sensor
    constraints = scenario.constraints
    camera = scenario.camera.device() if scenario.camera else None
    return Team(
        task=str(scenario.task),
        num_drones=scenario.num_drones,
        edges=tuple(graph.edges) if graph else None,
        directed=bool(graph and graph.directed),
        max_links=link_slots,
        rounds=network.rounds,
        delay=network.delay,
        loss=network.loss,
        outages=bool(network.outages),
        planar=scenario.planar,
        action=scenario.drones.action,
        bandwidth=network.byte_rate,
        variation=scenario.drones.variation,
        latency=scenario.conditions.latency,
        velocity_noise=scenario.conditions.velocity_noise,
        position_bias=scenario.conditions.position_bias,
        estimated_target_velocity=scenario.conditions.target_velocity == "estimated",
        downwash=scenario.conditions.downwash,
        cohesion=scenario.cohesion,
        position_noise=scenario.conditions.position_noise,
        target_noise=scenario.conditions.target_noise,
        target_spread=float(np.ceil(1.5 * spread + 1)),  # room for other seeds, and for the targets' motion
        geofence=None if fence is None else (tuple(fence[0].tolist()), tuple(fence[1].tolist())),
        occlusion=scenario.conditions.occlusion,
        obstacle_noise=scenario.conditions.obstacle_noise,
        quantization=network.quantization,
        wall_loss=network.wall_loss,
        num_targets=0 if camera and camera.anonymous else len(targets),
        detection=scenario.conditions.detection,
        silent=network.silent,
        target_weights=sensor.weights if sensor else None,
        fences=len(constraints.fences) if constraints else 0,
        rail=bool(constraints and constraints.rail is not None),
        range_sensor=_range_sensor(scenario, sample),
        camera=camera,
        standoff=scenario.task_settings.get("standoff", 0.0) if scenario.task == "watch" else 0.0,
        compounds=tuple(
            (k, body.solid.compound)
            for k, body in enumerate(sample.obstacles)
            if scenario.known_map and body.is_still and body.solid.compound
        ),
        per_drone=_per_drone(scenario, engine),
    )


def _range_sensor(scenario: Scenario, sample: layouts.Layout) -> RangeSensor | None:
    if scenario.drones.range_sensor:
        return sensor_of(scenario.drones.range_sensor)
    return None if is_plain(scenario, sample) else RangeSensor.telling(scenario.drones.sensing_range, scenario.planar)


def _per_drone(scenario: Scenario, engine: type[Engine]) -> dict[str, Sequence[float]]:
    drones = scenario.drones
    responses = engine.responses(drones, scenario.planar)
    given = {key: drones.listed(key) for key in PER_DRONE_NUMBERS if getattr(drones, key) is not None}
    if scenario.camera and scenario.task == "watch":
        given["target_range"] = (scenario.camera.range,)
    return given | {name: [response[name] for response in responses] for name in responses[0]}
