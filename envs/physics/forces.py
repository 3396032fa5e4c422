"""The forces on each drone in one physics step: its rotors, the air, and the floor under its legs."""

import math

from flockopt.envs.physics.autopilot import Build, Onboard, Setpoint, attitude_loop, drive, observe, velocity_loop
from flockopt.envs.physics.firmware import firmware_demand, rest_on_floor
from flockopt.envs.physics.rigid import Axes, Rigid, body_axes, load_rigid, times, to_body, to_world
from flockopt.envs.records import (
    CONTROL_DT,
    ENTRY,
    GRAVITY,
    HEADING,
    LEG_LENGTH,
    NEIGHBOR_SLOTS,
    PHYSICS_DT,
    PREDICTED,
    SETPOINT,
    TORQUE,
    VELOCITY_LOOP,
    Airframe,
    SimState,
    load_airframe,
)
from flockopt.kernel import (
    ZERO,
    Quad,
    Vec,
    add,
    cross,
    inlined,
    load,
    load4,
    scale,
    store,
    store4,
    sub,
    subroutine,
    uniform,
)
from flockopt.team import LANDING_SPEED

# The air's coefficients were fitted for gym-pybullet-drones on a Crazyflie of this mass and rotor radius.
_FITTED_MASS = 0.027
_FITTED_ROTOR = 0.0231
_SPIN_PER_ROOT_THRUST = math.tau / 60 / math.sqrt(3.16e-10)  # rad/s per square root of a newton
_DRAG = (9.18e-7, 9.18e-7, 10.3e-7)  # N per m/s, per rad/s of summed rotor speed
_GROUND_EFFECT = 11.37  # a coefficient of (rotor radius / 4 height)^2
_DOWNWASH = 2267.18  # likewise
_DOWNWASH_CAP = 0.3  # of the weight
_LIFT_OFF = 0.02  # m/s; on the floor, a smaller upward command leaves the motors off
_UPRIGHT = math.cos(math.radians(30))  # a drone that leans further misses its legs
_LEVELLING = 20.0  # 1/s; how fast it then settles on all four


@subroutine
def _gust(key: int, time: float, axis: int) -> float:
    """Three waves with seeded phases, of unit RMS together."""
    total = 0.0
    for wave in range(3):
        total += math.sin((0.5 + 0.83 * wave) * time + math.tau * uniform(key, -1, wave, axis))
    return total * math.sqrt(2 / 3)


@inlined
def wind_at(sim: SimState, w: int, substep: int) -> Vec:
    if sim.params.gust == 0:
        return sim.params.wind
    time = sim.step[w] * CONTROL_DT + substep * PHYSICS_DT
    return add(sim.params.wind, (_gust(sim.key[w], time, 0), _gust(sim.key[w], time, 1), 0.0), sim.params.gust)


def hover_drag(airframe: Airframe) -> float:
    """The sideways drag of a hovering drone over its mass and airspeed, in 1/s, at the fitted coefficients."""
    spin = 4 * math.sqrt(airframe.mass * GRAVITY / 4) * _SPIN_PER_ROOT_THRUST
    return _DRAG[0] * spin * airframe.rotor_radius / _FITTED_ROTOR / airframe.mass


@inlined
def with_air(
    airframe: Airframe, ground_effect: bool, state: Rigid, axes: Axes, thrust: Quad, force: Vec, wind: Vec
) -> Vec:
    """The rotors' `force` with ground effect and drag, written without branches for the vector lanes."""
    rotor = airframe.rotor_radius
    height = max(state.position[2], 0.04 / _FITTED_ROTOR * rotor)
    cushion = _GROUND_EFFECT * (rotor / (4 * height)) ** 2 * (ground_effect & (axes[2][2] > 0))
    roots = math.sqrt(thrust[0]) + math.sqrt(thrust[1]) + math.sqrt(thrust[2]) + math.sqrt(thrust[3])
    drag = to_world(axes, times(_DRAG, to_body(axes, sub(state.velocity, wind))))
    return add(
        scale(force, 1 + cushion), drag, -roots * (_SPIN_PER_ROOT_THRUST / _FITTED_ROTOR * rotor * airframe.drag)
    )


@inlined
def _downwash(sim: SimState, w: int, i: int) -> float:
    """The downward force from the nearest drones above. A wake's width and strength follow the rotors that make it."""
    share = 0.0
    body = sim.body[w]
    for j in sim.near[w, i, :NEIGHBOR_SLOTS]:
        if j >= 0 and body[j, 2] > body[i, 2] + 0.01:
            airframe = load_airframe(sim.airframe[j])
            size = airframe.rotor_radius / _FITTED_ROTOR
            x, y, height = sub(load(body[j]), load(body[i]))
            width = 0.05 * (size + height)
            peak = _DOWNWASH / (_FITTED_MASS * GRAVITY) * (airframe.rotor_radius / (4 * height)) ** 2
            share += min(peak, _DOWNWASH_CAP) * math.exp(-0.5 * (x * x + y * y) / width**2)
    return min(share, _DOWNWASH_CAP) * load_airframe(sim.airframe[i]).mass * GRAVITY


@inlined
def _stands(radius: float, mass: float, state: Rigid, axes: Axes, force: Vec) -> bool:
    """Whether the legs carry the drone in this step: it rests on them, or comes down on them gently."""
    x, y, z = state.velocity
    height = state.position[2] + (z + (force[2] / mass - GRAVITY) * PHYSICS_DT) * PHYSICS_DT
    gentle = max(-z, math.hypot(x, y)) <= LANDING_SPEED and axes[2][2] > _UPRIGHT
    return gentle and height <= radius + LEG_LENGTH


@inlined
def _standing_wrench(radius: float, mass: float, inertia: Vec, state: Rigid, axes: Axes) -> tuple[Vec, Vec]:
    """The force and torque that bring a drone to rest on its legs. Each engine integrates them alike."""
    settling = (0.0, 0.0, (radius + LEG_LENGTH - state.position[2]) / PHYSICS_DT)
    force = scale(add((0.0, 0.0, GRAVITY), sub(settling, state.velocity), 1 / PHYSICS_DT), mass)
    change = scale(sub(scale(cross(axes[2], (0.0, 0.0, 1.0)), _LEVELLING), state.spin), 1 / PHYSICS_DT)
    return force, to_world(axes, times(inertia, to_body(axes, change)))


@subroutine
def actuate(sim: SimState, w: int, substep: int, firmware: bool | None) -> None:
    """Run every drone's autopilot for one physics step, and fill in `sim.wrench`. `firmware` is `Engine.firmware`."""
    params = sim.params
    body = sim.body[w]
    wind = wind_at(sim, w, substep)
    for i in range(len(body)):
        airframe = load_airframe(sim.airframe[i])
        state = load_rigid(body[i])
        onboard = sim.onboard[w, i]
        command = load(sim.command[w, i])
        axes = body_axes(state.orientation)
        build = Build(*load(sim.build[w, i]))
        before = Onboard(load4(sim.thrust[w, i]), load(onboard), load(onboard, PREDICTED))
        disturbance = observe(state.velocity, before)
        if firmware is None:
            setpoint = Setpoint(onboard[ENTRY], load4(onboard, SETPOINT), load(onboard, HEADING))
            wanted = velocity_loop(airframe, state, command, disturbance, setpoint)
            setpoint = Setpoint(setpoint.entry, wanted, setpoint.heading)
            demand = attitude_loop(airframe, state, axes, setpoint, before.thrust)
        else:
            demand = firmware_demand(airframe, state, axes, onboard, command, wind)
        thrust, predicted, force, torque = drive(airframe, build, state, axes, demand, before.thrust)
        if params.drag or params.ground_effect:
            force = with_air(airframe, params.ground_effect, state, axes, thrust, force, wind)
        if params.downwash:
            force = sub(force, (0.0, 0.0, _downwash(sim, w, i)))
        if sim.may_land[w, i] and _stands(sim.radius[i], build.mass, state, axes, force):
            force, torque = _standing_wrench(sim.radius[i], build.mass, airframe.inertia, state, axes)
            is_lifting = command[2] > _LIFT_OFF or onboard[ENTRY] != VELOCITY_LOOP
            thrust = thrust if is_lifting else (0.0, 0.0, 0.0, 0.0)
            # The observer must not take the floor for an updraught, so it keeps its estimate.
            disturbance = before.disturbance
            predicted = add(ZERO, disturbance, -PHYSICS_DT)
            if firmware is not None:
                rest_on_floor(onboard, is_lifting)
        store4(sim.thrust[w, i], thrust)
        store(onboard, disturbance)
        store(onboard, predicted, PREDICTED)
        store(sim.wrench[w, i], force)
        store(sim.wrench[w, i], torque, TORQUE)
