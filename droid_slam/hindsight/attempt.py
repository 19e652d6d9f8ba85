"""One pass over a clip, or over a stretch of it, under some assumptions."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from droid_slam.config import Config
from droid_slam.geometry.camera import Camera, StereoRig
from droid_slam.geometry.imu import Imu
from droid_slam.hindsight.clip import Clip
from droid_slam.inputs.frames import Frame
from droid_slam.inputs.prefetch import read_ahead
from droid_slam.result import Result
from droid_slam.slam.assumptions import Assumptions
from droid_slam.slam.graph.frame import Frame as View
from droid_slam.slam.graph.system import System
from droid_slam.slam.preprocessing import Preprocessor
from droid_slam.slam.relocalisation.relocaliser import Relocaliser
from droid_slam.tracker import Tracker, computing

_HELD_FRAMES = 400  # at the working size, to be tracked backwards


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that an attempt is given, apart from its frames."""

    camera: Camera | StereoRig | None
    config: Config
    assumptions: Assumptions
    imu: Imu | None = None

    def assuming(self, **changes: object) -> "Plan":
        return replace(self, assumptions=replace(self.assumptions, **changes))  # type: ignore[arg-type]


class Attempt(Tracker):
    """A tracker that remembers which frames it was fed, and keeps its warnings to itself."""

    _drops_frames = False  # The reader of a live input does that.

    def __init__(self, plan: Plan, two_pass: bool = True, map: Result | None = None) -> None:
        super().__init__(plan.camera, plan.config, two_pass=two_pass, map=map, imu=plan.imu)
        self.plan, self._assumptions = plan, plan.assumptions
        self.indices: list[int] = []
        """`Frame.index` of each row."""

    @property
    def system(self) -> System:
        return self._begun()[1]

    @property
    def preprocessor(self) -> Preprocessor:
        return self._begun()[0]

    def _announce(self, result: Result) -> None:
        """Only the attempt that is kept has anything to say."""

    def leave_map(self) -> Relocaliser | None:
        relocaliser, self._relocaliser = self._relocaliser, None
        return relocaliser

    def enter_map(self, relocaliser: Relocaliser) -> None:
        self._relocaliser, self._result = relocaliser, None

    def adopt(self, plan: Plan) -> None:
        """Before the first frame: the camera and the assumptions that a survey has found."""
        self.plan, self._camera, self._assumptions = plan, plan.camera, plan.assumptions

    def feed(self, frame: Frame) -> None:
        self.add(frame.timestamp, frame.image, right=frame.right, depth=frame.depth, mask=frame.mask)
        self.indices.append(frame.index)

    def _feed_backwards(self, clip: Clip, indices: Sequence[int], tick: Callable[[], object]) -> None:
        """With negated timestamps, so that time still runs forwards."""
        held: list[View] = []
        with computing(), closing(clip.frames_at(indices)) as frames:
            for frame in frames:
                preprocessor, _ = self._running = self._running or self._begin(frame.image)
                row = len(self.indices) + len(indices) - 1 - len(held)
                arrays = frame.image, frame.right, frame.depth, frame.mask
                held.append(preprocessor.frame(row, frame.timestamp, *arrays))
                held[-1].timestamp = -frame.timestamp  # only now, as a zoom goes by the true time
            self.indices += reversed(indices)
            while held:
                self._feed(self._running[1], held.pop())  # type: ignore[index]
                tick()

    def run(self, clip: Clip, indices: Sequence[int], backwards: bool, tick: Callable[[], object]) -> None:
        """Track the clip's frames with these indices, and finish. `tick` is called after each."""
        if backwards:
            for end in range(len(indices), 0, -_HELD_FRAMES):
                self._feed_backwards(clip, indices[max(0, end - _HELD_FRAMES) : end], tick)
        else:
            with read_ahead(clip.frames_at(indices)) as frames:
                for frame in frames:
                    self.feed(frame)
                    tick()
        self._settle()

    def settle(self, clip: Clip | None) -> None:
        """Finish tracking, without the cost of a result."""
        again = None if clip is None else ((f.timestamp, f.image) for f in clip.frames_at(self.indices))
        self._settle(again)

    def forget_result(self) -> None:
        self._result = None
