"""One rigid motion in Python's own numbers, for the few steps that every frame takes.

It does what `se3` does on tensors, in a twentieth of the time that a single pose takes there.
"""

import math
from typing import NamedTuple

Vector = tuple[float, float, float]
Twist = tuple[float, ...]  # translation, then rotation in radians

_SMALL_ANGLE = 1e-4  # radians


def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _swept(point: Vector, axis: Vector, first: float, second: float) -> Vector:
    """point + first * (axis x point) + second * (axis x (axis x point))."""
    once = _cross(axis, point)
    x, y, z = (p + first * a + second * b for p, a, b in zip(point, once, _cross(axis, once), strict=True))
    return x, y, z


class Motion(NamedTuple):
    """Laid out as a pose of `se3`. The default moves nothing."""

    tx: float = 0.0
    ty: float = 0.0
    tz: float = 0.0
    qx: float = 0.0
    qy: float = 0.0
    qz: float = 0.0
    qw: float = 1.0

    @property
    def distance(self) -> float:
        return math.hypot(*self[:3])

    @property
    def is_finite(self) -> bool:
        return math.isfinite(sum(self))

    def after(self, first: "Motion") -> "Motion":
        axis, other = self[3:6], first[3:6]
        x, y, z = _swept(first[:3], axis, 2 * self.qw, 2)
        turn = [
            self.qw * b + first.qw * a + c for a, b, c in zip(axis, other, _cross(axis, other), strict=True)
        ]
        turn.append(self.qw * first.qw - self.qx * first.qx - self.qy * first.qy - self.qz * first.qz)
        length = math.hypot(*turn)
        return Motion(x + self.tx, y + self.ty, z + self.tz, *(part / length for part in turn))

    def inverse(self) -> "Motion":
        axis = -self.qx, -self.qy, -self.qz
        return Motion(*_swept((-self.tx, -self.ty, -self.tz), axis, 2 * self.qw, 2), *axis, self.qw)

    def since(self, source: "Motion") -> "Motion":
        """From the camera of `source` to this one's, where both are world-to-camera."""
        return self.after(source.inverse())

    def scaled(self, factor: float) -> "Motion":
        """In a world whose lengths are `factor` times as large."""
        return Motion(factor * self.tx, factor * self.ty, factor * self.tz, *self[3:])

    def log(self) -> Twist:
        sine = math.hypot(*self[3:6])
        angle = 2 * math.atan2(sine, abs(self.qw))
        is_small = not angle > _SMALL_ANGLE
        stretch = math.copysign(2 if is_small else angle / sine, self.qw)
        rotation = stretch * self.qx, stretch * self.qy, stretch * self.qz
        second = 1 / 12 if is_small else (1 - angle / 2 / math.tan(angle / 2)) / angle**2
        return *_swept(self[:3], rotation, -0.5, second), *rotation

    @classmethod
    def exp(cls, twist: Twist) -> "Motion":
        x, y, z, rx, ry, rz = twist
        angle = math.hypot(rx, ry, rz)
        is_small = not _SMALL_ANGLE < angle < math.inf
        half_sine = 0.5 if is_small else math.sin(angle / 2) / angle
        second = 1 / 6 if is_small else (angle - math.sin(angle)) / angle**3
        shift = _swept((x, y, z), (rx, ry, rz), 2 * half_sine**2, second)
        return cls(
            *shift, half_sine * rx, half_sine * ry, half_sine * rz, 1 if is_small else math.cos(angle / 2)
        )

    def repeated(self, times: float) -> "Motion":
        """Along the same screw, so many times as far."""
        return Motion.exp(tuple(times * part for part in self.log()))
