"""Finds each incoming frame relative to the last keyframe, and says how far it has moved."""

from collections import deque
from collections.abc import Iterator

from torch import Tensor
from torch.nn import functional

from droid_slam.geometry.motion import Motion
from droid_slam.slam.graph.edge import Matcher
from droid_slam.slam.graph.frame import COARSEST, Frame
from droid_slam.slam.graph.inertial import Inertial
from droid_slam.slam.graph.keyframes import KeyframeMap
from droid_slam.slam.graph.localisation import poses_of
from droid_slam.slam.graph.relative_pose import RelativePose, relative_to
from droid_slam.slam.graph.schedule import Passes
from droid_slam.slam.places.resection import poses_by_appearance
from droid_slam.slam.tracking.live import Progress
from droid_slam.slam.tracking.presets import Preset
from droid_slam.slam.tracking.reference import Reference, TrackingResult, solve_poses

_MIN_INTERVAL_SHARE = 0.2  # of the mean interval; frames stamped closer than this give no velocity
_FIRST_BONUS = 0.1  # of agreement
_STEADY_RATE = 0.1  # intervals this alike simply repeat the last step
_MAX_EXTRAPOLATION = 2.0  # frame intervals
_MIN_CONTRAST, _MIN_TEXTURED_SHARE = 3.0, 0.02  # grey levels; of the pixels


def has_texture(frame: Frame) -> bool:
    grey = frame.greys[COARSEST][None].float()
    detail = grey[:, 1:-1, 1:-1] - functional.avg_pool2d(grey, 3, stride=1)
    usable = frame.usable.repeat_interleave(COARSEST, 0).repeat_interleave(COARSEST, 1)[1:-1, 1:-1]
    return bool(((detail.abs() > _MIN_CONTRAST) * usable).mean() > _MIN_TEXTURED_SHARE)


def find_later(
    keyframes: KeyframeMap, matcher: Matcher, schedule: Preset, frame: Frame
) -> RelativePose | None:
    """Where a frame that was missed lies, if the keyframes that have come since show the same things."""
    passes = schedule.fine_alignment or schedule.search
    for index, guess in poses_by_appearance(keyframes, frame):
        graph = solve_poses(keyframes, matcher, passes, [index], [frame], guess[None])
        poses, (found,) = poses_of(graph, guess[None])
        if found:
            return relative_to(keyframes, index, poses)[0]
    return None


class Odometry:
    def __init__(
        self, keyframes: KeyframeMap, matcher: Matcher, schedule: Preset, inertial: Inertial | None = None
    ) -> None:
        self._map, self._matcher, self._schedule = keyframes, matcher, schedule
        self._inertial = inertial
        self._recent: deque[tuple[Frame, RelativePose]] = deque(maxlen=2)
        self._reference: Reference | None = None

    @property
    def reference(self) -> Reference:
        """The newest keyframe, as it lies now."""
        if self._reference is None or not self._reference.is_newest_of(self._map):
            self._reference = Reference(self._map)
        return self._reference

    def remember(self, frame: Frame, where: RelativePose) -> None:
        """Note a frame's pose for the motion model, in place of an earlier note on the same frame."""
        if self._recent and self._recent[-1][0] is frame:
            self._recent.pop()
        self._recent.append((frame, where))

    def forget_motion(self) -> None:
        while len(self._recent) > 1:
            self._recent.popleft()

    def _as_tensor(self, pose: Motion) -> Tensor:
        return self._map.intrinsics.new_tensor(pose)

    def _resolve(self, where: RelativePose) -> Motion:
        if where.row == (reference := self.reference).frame.row:
            return reference.absolute(where.motion)
        index = self._map.index_of(where.row)
        motion = Motion(*where.motion).scaled(1 / float(self._map.typical_disparity(index)))
        return motion.after(Motion(*self._map.poses[index].tolist()))

    def latest(self) -> Tensor:
        """(7,) world-to-camera pose of the last frame that was found."""
        return self._as_tensor(self._resolve(self._recent[-1][1]))

    def progress(self, has_depth: bool) -> Progress:
        frame, where = self._recent[-1]
        return Progress(self.reference, self._resolve(where), frame.timestamp, frame.arrival, has_depth)

    def _recent_poses(self) -> list[Motion]:
        return [self._resolve(where) for _, where in self._recent]

    def _extrapolate(self, poses: list[Motion], timestamp: float) -> Motion:
        if len(poses) == 1:
            return poses[0]
        before, last = (frame.timestamp for frame, _ in self._recent)
        intervals = (
            min(abs((timestamp - last) / (last - before)), _MAX_EXTRAPOLATION) if last != before else 1
        )
        ahead, step = intervals * self._schedule.motion_damping, poses[1].since(poses[0])
        return (step if abs(ahead - 1) < _STEADY_RATE else step.repeated(ahead)).after(poses[1])

    def _predict(self, poses: list[Motion], timestamp: float) -> Motion:
        guess, last = self._extrapolate(poses, timestamp), self._recent[-1][0]
        if not self._inertial:
            return guess
        felt = self._inertial.expected(last, self._as_tensor(poses[-1]), timestamp, self._as_tensor(guess))
        return Motion(*felt.tolist())

    def expected(self, timestamp: float) -> Motion:
        """World-to-camera, if the last motion continues."""
        return self._predict(self._recent_poses(), timestamp)

    def _note_velocity(self, frame: Frame, step: Motion) -> None:
        """`step` is the motion from the last frame's camera to this one's."""
        last = self._recent[-1][0]
        usual, elapsed = self._map.frames[0].interval_until(frame), frame.timestamp - last.timestamp
        if abs(elapsed) > _MIN_INTERVAL_SHARE * usual * (frame.row - last.row):
            twist = step.scaled(self.reference.typical_disparity).log()
            frame.velocity = frame.arrival = last.arrival.new_tensor([part / elapsed for part in twist])
            last.velocity = last.arrival.lerp(frame.arrival, 0.5) if len(self._recent) > 1 else frame.arrival

    def _look(self, passes: Passes, frame: Frame, guess: Motion) -> TrackingResult:
        return self.reference.look(self._matcher, passes, frame, guess)

    def _look_by_appearance(self, frame: Frame) -> Iterator[TrackingResult]:
        """Patches come first: where two views share little, the matcher may lead a good guess astray."""
        for _, guess in poses_by_appearance(self._map, frame):
            for passes in filter(None, (self._schedule.fine_alignment, self._schedule.search)):
                yield (attempt := self._look(passes, frame, Motion(*guess.tolist())))
                if attempt.found and not attempt.is_weak:
                    return

    def find(self, frame: Frame) -> TrackingResult:
        schedule = self._schedule
        poses = self._recent_poses()
        guess = self._predict(poses, frame.timestamp)
        frame.velocity = self._recent[-1][0].arrival
        attempts = [self._look(schedule.coarse_alignment, frame, guess)] if schedule.coarse_alignment else []
        if not any(attempt.is_sure for attempt in attempts):
            attempts.append(self._look(schedule.search, frame, guess))
        if len(poses) > 1 and all(attempt.is_weak for attempt in attempts):
            attempts.append(self._look(schedule.search, frame, poses[-1]))
        if all(attempt.is_weak for attempt in attempts):
            attempts += self._look_by_appearance(frame)
        # The first attempt stays nearest to the motion model, and is the least swayed by moving things.
        first = attempts[0]
        best = max(attempts, key=lambda each: (each.found, each.agreement + _FIRST_BONUS * (each is first)))
        if self._inertial and not best.is_sure and self._inertial.bridges(self._recent[-1][0], frame):
            return best._replace(found=False)
        if best.found:
            self._note_velocity(frame, best.pose.since(poses[-1]))
        return best
