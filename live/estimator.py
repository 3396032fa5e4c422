"""A stand-in's state estimator, which errs as the firmware's Kalman filter does (kalman_core.c)."""

import cmath

import numpy as np

from flockopt.arrays import Array

# From the firmware's noise figures (kalman_core_params_defaults.h), which it applies once a millisecond.
_VELOCITY_NOISE = 0.5**2 * 1e-3  # m^2/s^3
_TILT_NOISE = (9.81 * 0.1) ** 2 * 1e-3  # m^2/s^5, as an acceleration
_FIX_VARIANCE = 0.01**2  # m^2 (crtp_localization_service.c)
_FIRST_VARIANCES = (100.0**2, 0.01**2, (9.81 * 0.01) ** 2)


class Estimator:
    """On each axis a position, a velocity, and the acceleration that stands for an error in the estimated tilt.

    In flight it knows only the thrust. So drag that it is not told of becomes an error of tilt, and without fixes a
    drift. A `heading_error`, in radians, turns the thrust that it believes in away from the true one.
    """

    def __init__(self, heading_error: float) -> None:
        self.heading_error = heading_error
        self._state = np.zeros((3, 3))
        self._covariance = np.diag(_FIRST_VARIANCES)
        self.position, self.velocity, self.tilt = self._state

    @property
    def variances(self) -> Array:
        """Of a coordinate, and of a component of the velocity."""
        return self._covariance.diagonal()[:2]

    def predict(self, dt: float, acceleration: Array, drag: float) -> None:
        """Under the true `acceleration` that its sensors show, and the `drag` in 1/s that it is told of."""
        sideways = complex(*acceleration[:2]) * cmath.rect(1.0, -self.heading_error) - drag * complex(
            *self.velocity[:2]
        )
        motion = np.array([[1.0, dt, dt**2 / 2], [0.0, 1.0, dt], [0.0, 0.0, 1.0]])
        self._state[:] = motion @ self._state + np.outer(
            [dt**2 / 2, dt, 0], [sideways.real, sideways.imag, acceleration[2]]
        )
        self._covariance = motion @ self._covariance @ motion.T + dt * np.diag([0.0, _VELOCITY_NOISE, _TILT_NOISE])

    def correct(self, fix: Array) -> None:
        gain = self._covariance[0] / (self._covariance[0, 0] + _FIX_VARIANCE)
        self._state += np.outer(gain, fix - self.position)
        self.tilt[2] = 0.0  # a small tilt does not change the vertical acceleration
        self._covariance = self._covariance - np.outer(gain, self._covariance[0])
