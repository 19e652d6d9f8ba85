// Rigid motions. A pose is tx ty tz qx qy qz qw; a twist is translation, then rotation.
#pragma once

#include "math/scalar.h"

namespace droid {

constexpr int kPoseSize = 7;
constexpr int kTwistSize = 6;

template <class T>
struct Vector3 {
  T x, y, z;
};

template <class T>
DROID_INLINE Vector3<T> operator+(const Vector3<T>& a, const Vector3<T>& b) {
  return {a.x + b.x, a.y + b.y, a.z + b.z};
}

template <class T>
DROID_INLINE Vector3<T> operator*(T scale, const Vector3<T>& a) {
  return {scale * a.x, scale * a.y, scale * a.z};
}

template <class T>
DROID_INLINE T dot(const Vector3<T>& a, const Vector3<T>& b) {
  return a.x * b.x + a.y * b.y + a.z * b.z;
}

template <class T>
DROID_INLINE Vector3<T> cross(const Vector3<T>& a, const Vector3<T>& b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

template <class T>
struct Pose {
  Vector3<T> translation, axis;
  T real;

  DROID_INLINE static Pose load(const float* p) { return {{p[0], p[1], p[2]}, {p[3], p[4], p[5]}, p[6]}; }

  DROID_INLINE Vector3<T> rotate(const Vector3<T>& point) const {
    const Vector3<T> twice = T(2) * cross(axis, point);
    return point + real * twice + cross(axis, twice);
  }

  DROID_INLINE Pose inverse() const {
    const Pose turn{{}, T(-1) * axis, real};
    return {T(-1) * turn.rotate(translation), turn.axis, real};
  }

  DROID_INLINE Pose after(const Pose& first) const {
    const Vector3<T> v = real * first.axis + first.real * axis + cross(axis, first.axis);
    const T w = real * first.real - dot(axis, first.axis);
    const T scale = T(1) / std::sqrt(dot(v, v) + w * w);
    return {rotate(first.translation) + translation, scale * v, scale * w};
  }
};

// pose <- exp(twist) * pose.
DROID_INLINE void retract(float* pose, const float* twist) {
  const Vector3<double> velocity{twist[0], twist[1], twist[2]}, rotation{twist[3], twist[4], twist[5]};
  const double squared = dot(rotation, rotation), angle = std::sqrt(squared);
  const bool small = squared < 1e-8;
  const double half_sine = small ? 0.5 : std::sin(angle / 2) / angle;
  const double second = small ? 1.0 / 6 : (angle - std::sin(angle)) / (squared * angle);
  const Vector3<double> swept = cross(rotation, velocity);
  const Pose<double> step{velocity + 2 * half_sine * half_sine * swept + second * cross(rotation, swept),
                          half_sine * rotation, std::cos(angle / 2)};
  const Pose<double> p = step.after(Pose<double>::load(pose));
  const double values[] = {p.translation.x, p.translation.y, p.translation.z, p.axis.x,
                           p.axis.y,        p.axis.z,        p.real};
  for (int k = 0; k < kPoseSize; ++k) pose[k] = float(values[k]);
}

// Source camera to target camera: the columns of the rotation, and the translation.
struct Motion {
  Vector3<float> x, y, z, translation;
};

// From world-to-camera poses. An edge from a frame to itself goes to its right camera.
DROID_INLINE Motion edge_motion(const float* poses, int64_t source, int64_t target, float baseline) {
  Pose<float> pose{{-baseline, 0, 0}, {0, 0, 0}, 1};
  if (source != target) {
    const Pose<float> to_world = Pose<float>::load(poses + source * kPoseSize).inverse();
    pose = Pose<float>::load(poses + target * kPoseSize).after(to_world);
  }
  return {pose.rotate({1, 0, 0}), pose.rotate({0, 1, 0}), pose.rotate({0, 0, 1}), pose.translation};
}

}  // namespace droid
