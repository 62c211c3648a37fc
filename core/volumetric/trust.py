"""Tells on which frames the tracked pose should not be believed."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from .limbs import Limb
from .puppet import Pose, Puppet

# A frame is lost if so many more of its points are unexplained than on the best frame so far,
LOST_SHARE, MOST_USUAL_SHARE = 0.06, 0.06
# or if half a limb has under this share of its points, and should have enough of them to tell.
UNSEEN_HALF, FEWEST_TO_TELL = 0.22, 12
# One camera leaves more in doubt. Lengths are shares of the body's size.
ONE_SIDE_OFF = 0.035  # Its body is cruder, so points count as unexplained only from here on.
LOST_LIMB = 0.15  # Of a whole limb's points.
HIDDEN_ARM = 0.7  # Of the points that an arm would show, at its angle to the camera.
TOUCHING = 0.07  # It cannot tell two forearms apart that are so near.
FASTEST = 3.3  # Sizes a second. A wrist that is faster has probably jumped to other points.
RECOVERY = 0.1  # Seconds. A doubt lingers as long as it lasted, up to this.


class TrustCheck:
    """`seen` are the nodes of the body's points that show in the first pose.

    A point is unexplained if it is farther than `off` from the body.
    """

    def __init__(
        self,
        puppet: Puppet,
        limbs: list[Limb],
        seen: Ints,
        size: float,
        off: float,
        camera: Floats | None,
    ) -> None:
        self._size, self._off, self._camera, self._limbs = size, off, camera, limbs
        self._fps, moved_by = puppet.clip.fps, puppet.clip.skeleton.moved_by
        self._arms = [limb for limb in limbs if limb.is_arm]
        halves = []
        for limb in limbs:
            lower = moved_by[:, limb.joints[1]]
            halves += [limb.nodes & ~lower, lower]
        self._halves = np.array(halves, bool).reshape(-1, len(moved_by))  # (half limbs, nodes)
        self._full_shares = self._shares(seen)
        self.hidden_arms: list[Limb] = []  # In the last cloud.
        self._usual_share, self._doubt = MOST_USUAL_SHARE, 0
        self.unseen: Mask = np.zeros(
            len(moved_by), bool
        )  # Nodes that the last cloud hardly showed.

    def explains(self, apart: Floats) -> bool:
        """`apart` is how far each point of a cloud is from the body."""
        return self._unexplained(apart) < self._usual_share + LOST_SHARE

    def trusts(self, nodes: Ints, apart: Floats, pose: Pose, before: Pose, frames: int) -> bool:
        """Takes in the next frame, whose points were matched with those of `nodes`."""
        self._usual_share = min(self._usual_share, self._unexplained(apart))
        enough = self._full_shares * len(nodes) >= FEWEST_TO_TELL
        shown = self._shares(nodes[apart <= self._off]) / np.maximum(self._full_shares, 1e-9)
        shown[~enough] = 1
        self.unseen = self._halves[shown < UNSEEN_HALF].any(axis=0)
        if self._camera is None:
            return self.explains(apart) and not self.unseen.any()

        # Half a limb is often behind the other half, which still shows where it is.
        whole, seconds = shown.reshape(-1, 2).mean(axis=1), frames / self._fps
        self.hidden_arms = []
        for limb, share in zip(self._limbs, whole, strict=True):
            sideways = np.linalg.norm(np.cross(limb.directions(pose), self._camera), axis=1).mean()
            if limb.is_arm and share < HIDDEN_ARM * sideways:
                self.hidden_arms.append(limb)
        if (whole < LOST_LIMB).any() or self._arms_in_doubt(pose, before, seconds):
            self._doubt = min(self._doubt + frames, max(round(RECOVERY * self._fps), 1))
        else:
            self._doubt = max(self._doubt - frames, 0)
        return self.explains(apart) and not self._doubt

    def _unexplained(self, apart: Floats) -> float:
        off = self._off if self._camera is None else max(self._off, ONE_SIDE_OFF)
        return float((apart > off).mean())

    def _shares(self, nodes: Ints) -> Floats:
        counts = np.bincount(nodes, minlength=self._halves.shape[1])
        return self._halves @ counts / max(len(nodes), 1)

    def _arms_in_doubt(self, pose: Pose, before: Pose, seconds: float) -> bool:
        wrists = [arm.joints[2] for arm in self._arms]
        moves = np.linalg.norm(pose.heads[wrists] - before.heads[wrists], axis=1)
        if (moves > FASTEST * seconds * self._size).any():
            return True
        if len(self._arms) != 2:
            return False
        left, right = (arm.stations(pose, arm.directions(pose)[None])[0, 2:] for arm in self._arms)
        return bool(np.linalg.norm(left[:, None] - right, axis=2).min() < TOUCHING * self._size)
