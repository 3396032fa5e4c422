"""The default autopilot's velocity and attitude loops, and the motors. An action enters at any of the three.

Rotors 0 to 3 sit front left, rear left, rear right and front right (x forward, y left).
Rotors 0 and 2 turn clockwise seen from above. The loop knows the airframe, but not its own drone's build.
"""

from typing import NamedTuple

from flockopt.envs.physics.rigid import Axes, Rigid, body_axes, gyroscopic, times, to_body, to_world
from flockopt.envs.records import GRAVITY, MOTORS, PHYSICS_DT, VELOCITY_LOOP, Airframe
from flockopt.kernel import Quad, Vec, add, clamp, cross, inlined, limit, norm, scale, sub

_YAW_SHARE = 0.25  # of the tilt gain
_OBSERVER_LAG = 0.25  # s


class Build(NamedTuple):
    """A row of `SimState.build`."""

    mass: float
    strength: float
    spool: float


class Onboard(NamedTuple):
    """What the motors and the loop carry from one physics step to the next."""

    thrust: Quad
    disturbance: Vec  # estimated, as an acceleration
    predicted: Vec  # the velocity that the thrust alone would give


class Setpoint(NamedTuple):
    """What the loops below the velocity loop are told, as in a row of `SimState.onboard`."""

    entry: float
    given: Quad  # the thrust's direction and size; for an action that enters at the motors, their thrusts
    heading: Vec  # its cosine, sine and rate


@inlined
def rotor_torque(airframe: Airframe, thrust: Quad) -> Vec:
    """Body-frame torque of the four rotors."""
    a, b, c, d = thrust
    lever = airframe.lever
    return (lever * (a + b - c - d), lever * (b + c - a - d), airframe.yaw_per_thrust * (a - b + c - d))


@inlined
def rotor_thrusts(airframe: Airframe, total: float, torque: Vec) -> Quad:
    """The inverse of `rotor_torque`, before the rotors' limits."""
    lift = total / 4
    roll, pitch, yaw = times(torque, (0.25 / airframe.lever, 0.25 / airframe.lever, 0.25 / airframe.yaw_per_thrust))
    return (lift + roll - pitch + yaw, lift + roll + pitch - yaw, lift - roll + pitch + yaw, lift - roll - pitch - yaw)


@inlined
def observe(velocity: Vec, onboard: Onboard) -> Vec:
    """The new estimate of the disturbance.

    Unlike an integrator, it is silent in still air, so the loop keeps the response that controllers are told.
    """
    surprise = limit(scale(sub(velocity, onboard.predicted), 1 / PHYSICS_DT), GRAVITY / 2)
    return add(onboard.disturbance, sub(surprise, onboard.disturbance), PHYSICS_DT / _OBSERVER_LAG)


@inlined
def velocity_loop(airframe: Airframe, state: Rigid, command: Vec, disturbance: Vec, setpoint: Setpoint) -> Quad:
    """The direction and size of the thrust that brings the velocity to `command`, unless the action gives its own."""
    wanted = sub(scale(sub(command, state.velocity), 1 / airframe.velocity_lag), disturbance)
    lift = GRAVITY + clamp(wanted[2], -airframe.max_sink, airframe.max_climb)
    sideways = limit((wanted[0], wanted[1], 0.0), min(airframe.max_acceleration, airframe.max_slope * lift))
    collective = min(airframe.mass * lift / max(body_axes(state.orientation)[2][2], 0.5), airframe.max_collective)
    return (sideways[0], sideways[1], lift, collective) if setpoint.entry == VELOCITY_LOOP else setpoint.given


@inlined
def attitude_loop(airframe: Airframe, state: Rigid, axes: Axes, setpoint: Setpoint, thrust: Quad) -> Quad:
    """The thrusts to ask of the motors. It has no branch, for the sake of the vector lanes."""
    x, y, z, collective = setpoint.given
    cosine, sine, yaw_rate = setpoint.heading
    tilt = to_body(axes, cross(axes[2], scale((x, y, z), 1 / max(norm((x, y, z)), 1e-9))))
    rate = to_body(axes, state.spin)
    x, y, z = scale((tilt[0], tilt[1], _YAW_SHARE * (sine * axes[0][0] - cosine * axes[0][1])), airframe.tilt_gain)
    goal = (x, y, z + yaw_rate)
    torque = add(
        times(airframe.inertia, scale(sub(goal, rate), airframe.rate_gain)), gyroscopic(airframe.inertia, rate)
    )
    # The gyroscope's derivative shows the present torque. Overdriving the difference hides the motors' lag.
    torque = add(torque, sub(torque, rotor_torque(airframe, thrust)), airframe.motor_lead - 1)
    demand = rotor_thrusts(airframe, collective, torque)
    return setpoint.given if setpoint.entry == MOTORS else demand


@inlined
def _spool(airframe: Airframe, build: Build, thrust: float, wanted: float) -> float:
    return thrust + build.spool * (build.strength * clamp(wanted, 0.0, airframe.max_thrust) - thrust)


@inlined
def drive(
    airframe: Airframe, build: Build, state: Rigid, axes: Axes, demand: Quad, thrust: Quad
) -> tuple[Quad, Vec, Vec, Vec]:
    """One physics step of the motors towards `demand`: the thrusts, the predicted velocity, force and torque."""
    a, b, c, d = demand
    thrust = (
        _spool(airframe, build, thrust[0], a),
        _spool(airframe, build, thrust[1], b),
        _spool(airframe, build, thrust[2], c),
        _spool(airframe, build, thrust[3], d),
    )
    force = scale(axes[2], thrust[0] + thrust[1] + thrust[2] + thrust[3])
    believed = add((0.0, 0.0, -GRAVITY), force, 1 / (airframe.mass * build.strength))
    return thrust, add(state.velocity, believed, PHYSICS_DT), force, to_world(axes, rotor_torque(airframe, thrust))
