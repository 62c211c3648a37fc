"""All that Kinepack plays of an FBX file."""

from dataclasses import dataclass
from pathlib import Path

from .curves import TICKS_PER_SECOND, Clock
from .document import read_document
from .elements import Document, Element
from .nodes import Nodes, read_nodes
from .objects import FbxObject, Objects
from .takes import Take, read_takes

_NTSC = 1000 / 1001
# The frame rates, in the order of FBX's time modes. A custom one is a property of its own.
FRAME_RATES = (
    *(30, 120, 100, 60, 50, 48, 30, 30, 30 * _NTSC, 30 * _NTSC),
    *(25, 24, 1000, 24 * _NTSC, None, 96, 72, 60 * _NTSC, 120 * _NTSC),
)
MAX_FRAME_RATE = 10_000
# From FBX 2019.5 on, a file may count time in other ticks. It says so unless this is its timecode.
USUAL_TIMECODE = 127
NEWER_TICKS_PER_SECOND = 141_120_000


@dataclass(frozen=True, eq=False)
class Scene:
    """Lengths are in the file's unit, and angles in degrees."""

    objects: Objects
    nodes: Nodes
    takes: list[Take]
    clock: Clock
    metres_per_unit: float

    @property
    def document(self) -> Document:
        return self.objects.document


def read_scene(path: Path) -> Scene:
    """Read and check a file."""
    return scene_of(read_document(path))


def scene_of(document: Document) -> Scene:
    """Read the nodes and takes of a document, as it is now."""
    objects = Objects(document)
    settings = FbxObject(document, document.section("GlobalSettings"), name="of the file")
    centimetres = settings.number("UnitScaleFactor", 1)
    if not 1e-9 < centimetres < 1e9:
        raise settings.damaged(f"has a unit of {centimetres:g} cm")
    clock = Clock(_frame_rate(settings), _ticks_per_second(document))
    nodes = read_nodes(objects, settings)
    return Scene(objects, nodes, read_takes(objects, nodes, clock), clock, centimetres / 100)


def _frame_rate(settings: FbxObject) -> float:
    mode = int(settings.number("TimeMode"))
    rate = FRAME_RATES[mode] if mode in range(len(FRAME_RATES)) else None
    rate = rate or settings.number("CustomFrameRate")
    return float(rate if 1 / MAX_FRAME_RATE < rate <= MAX_FRAME_RATE else FRAME_RATES[0])


def _ticks_per_second(document: Document) -> int:
    flags = document.section("FBXHeaderExtension").child("OtherFlags") or Element("")
    timecode = flags.value_of("TCDefinition")
    is_newer = isinstance(timecode, int) and timecode != USUAL_TIMECODE
    return NEWER_TICKS_PER_SECOND if is_newer else TICKS_PER_SECOND
