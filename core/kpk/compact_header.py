"""The header of a version 2 file: each skeleton once, and its numbers as few bits."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..motion.clip import MAX_VALUE
from ..motion.skeleton import POSE_SLOTS, Skeleton, rest_pose
from . import header
from .binary import Reader, Writer, deflate, inflate, require
from .header import ClipHeader
from .rest_pose import RestPose, is_regular, length_decimals, read_rest_pose

# Deflate starts out knowing these words: the usual names of bones, and then the JSON's own. They
# are part of the format.
DICTIONARY = (
    b'DEF-ORG-MCH-_fk_ik_tweak_target_pole_twist_leaf_end Armature Bip01 mixamorig:root","pelvis",'
    b'"spine_01","neck_01","head","jaw","eye","tail","clavicle_l","shoulder.L","upper_arm.L",'
    b'"upperarm_l","lowerarm_l","forearm.L","hand.R","thumb","index","middle","ring","pinky",'
    b'"thigh_r","calf_r","shin","foot","ball","toe","femur","tibia","humerus","radius","wrist",'
    b'"key_blocks[\\"Middle Ring Pinky Chest Collar Elbow Wrist Knee Ankle ["QUATERNION"],"up":"Z",'
    b'"objects":[0],"connected":[1,"poses":{"0":[0,0,0,1,0,0,0,1,1,1]},"matrices":{"xyzABCDuvw '
    b'{"skeletons":[{"names":["Hips","LHipJoint","LeftUpLeg","LeftLeg","LeftFoot","LeftToeBase",'
    b'"RightUpLeg","RightLeg","RightFoot","RightToeBase","LowerBack","Spine","Spine1","Neck",'
    b'"Neck1","Head","LeftShoulder","LeftArm","LeftForeArm","LeftHand","LeftFingerBase",'
    b'"LeftHandIndex1","LeftHandThumb","RightShoulder","RightArm","RightForeArm","RightHand",'
    b'"RightHandIndex1","RightHandThumb"],"parents":[1,1,1,1,1,1,"modes":["XYZ"],"up":"Y"}],'
    b'"clips":[{"name":"","skeleton":0,"channels":"xyzCBA CBA CBA ","extras":{"'
)


@dataclass
class _SharedSkeleton:
    skeleton: Skeleton
    digits: int
    pose: Floats  # (nodes, 10), with NaN wherever all of its clips have a channel


def write_compact_header(clips: list[ClipHeader]) -> bytes:
    shared: list[_SharedSkeleton] = []
    entries = [
        header.clip_json(clip, _share(clip, shared), header.channel_runs(clip.channels))
        for clip in clips
    ]
    content = {"skeletons": [_skeleton_json(each) for each in shared], "clips": entries}
    writer = Writer()
    writer.blob(deflate(json.dumps(content, separators=(",", ":")).encode("ascii"), DICTIONARY))
    for each in shared:
        RestPose.of(each.skeleton, each.digits).write(writer)
    return bytes(writer.data)


def read_compact_header(data: bytes | memoryview) -> list[ClipHeader]:
    reader = Reader(data)
    text = inflate(reader.blob(), header.MAX_HEADER_BYTES, DICTIONARY)

    def read_skeleton(fields: dict[str, Any]) -> tuple[Skeleton, int]:
        skeleton = header.read_hierarchy(fields)
        numbers = read_rest_pose(reader, len(skeleton))
        rest, tails = numbers.matrices_and_tails(skeleton.parents)
        header.read_by_node(fields.get("matrices", {}), rest[:, :3])
        require(max(np.abs(rest).max(), np.abs(tails).max()) < MAX_VALUE, "a bad number")
        return replace(skeleton, rest=rest, tails=tails), numbers.turn_decimals

    clips = header.parse_header(text, read_skeleton)
    reader.finish()
    return clips


def as_stored(clip: ClipHeader) -> Skeleton:
    """The skeleton that a reader of the file gets."""
    return read_compact_header(write_compact_header([clip]))[0].skeleton


def _share(clip: ClipHeader, shared: list[_SharedSkeleton]) -> int:
    """The number of the clip's skeleton in `shared`, which gains it if it is new.

    Clips may have had one skeleton rounded in different ways. The finest then serves them all.
    """
    pose = clip.skeleton.pose.copy()
    for channel in clip.channels:
        if channel.prop in POSE_SLOTS and not clip.skeleton.is_object[channel.node]:
            pose[channel.node, POSE_SLOTS[channel.prop] + channel.index] = np.nan
    own = _SharedSkeleton(clip.skeleton, clip.digits, pose)
    for number, other in enumerate(shared):
        if _alike(own, other):
            fine, coarse = (own, other) if own.digits > other.digits else (other, own)
            shared[number] = replace(
                fine, pose=np.where(np.isnan(fine.pose), coarse.pose, fine.pose)
            )
            return number
    shared.append(own)
    return len(shared) - 1


def _alike(one: _SharedSkeleton, other: _SharedSkeleton) -> bool:
    """Whether they differ by no more than rounding one skeleton in two ways could make them."""
    a, b, digits = one.skeleton, other.skeleton, min(one.digits, other.digits)
    if (a.names, a.rotation_modes, a.up) != (b.names, b.rotation_modes, b.up):
        return False
    if header.hierarchy_json(a) != header.hierarchy_json(b):
        return False
    steps = 1e-3 if one.digits == other.digits else 1.0
    turn, length = steps * 10.0**-digits, steps * 10.0 ** -length_decimals(a, digits)
    pairs = (
        (a.rest[:, :3, :3], b.rest[:, :3, :3], 2 * turn),
        (a.rest[:, :3, 3], b.rest[:, :3, 3], length),
        (a.tails, b.tails, 2 * length),
        (one.pose[:, :3], other.pose[:, :3], length),
        (one.pose[:, 3:], other.pose[:, 3:], turn),
    )
    return not any((np.abs(x - y) > most).any() for x, y, most in pairs)


def _skeleton_json(shared: _SharedSkeleton) -> dict[str, Any]:
    skeleton, at_rest = shared.skeleton, rest_pose(shared.skeleton.rotation_modes)
    pose = np.where(np.isnan(shared.pose), at_rest, shared.pose)
    bones = ~skeleton.is_object  # An object's scale may be tiny, so it keeps all its digits.
    pose[bones, :3] = pose[bones, :3].round(length_decimals(skeleton, shared.digits))
    pose[bones, 3:] = pose[bones, 3:].round(shared.digits)
    unmoved = np.tile(np.eye(4)[:3], (len(skeleton), 1, 1))
    matrices = np.where(is_regular(skeleton)[:, None, None], unmoved, skeleton.rest[:, :3])
    fields = header.hierarchy_json(skeleton) | {
        "poses": header.unusual(pose, at_rest),
        "matrices": header.unusual(matrices, unmoved),
    }
    return {key: value for key, value in fields.items() if len(value)}
