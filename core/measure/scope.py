"""Which channels a compression may change."""

import numpy as np

from ..arrays import Mask
from ..motion.clip import Clip
from ..settings import Settings
from .bound import named_nodes


def changeable_channels(clip: Clip, settings: Settings) -> Mask:
    changeable = np.ones(len(clip.channels), bool)
    if settings.only_bones is not None:
        nodes = [node for pattern in settings.only_bones for node in named_nodes(clip, pattern)]
        changeable = np.isin(clip.nodes, nodes)
    changeable[list(clip.kept)] = False
    return changeable


def discrete_channels(clip: Clip) -> Mask:
    """Properties keyed on whole numbers alone and never between them, such as an IK/FK switch."""
    return (clip.slots < 0) & (clip.values == np.round(clip.values)).all(axis=1)
