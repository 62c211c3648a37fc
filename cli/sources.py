"""Opens one clip of any file, for the commands that only look at it."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.formats.captures import CAPTURE_SUFFIXES
from ..core.measure.character import Character
from ..core.motion.clip import Clip
from ..core.silence import silence
from . import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_capture_arguments(parser)
    parser.add_argument("--action", metavar="NAME", help="default: the one that is playing")
    parser.add_argument("--codebook", type=Path, metavar="BOOK", help="for a .kpk that needs one")


@contextmanager
def opened(
    path: Path, options: argparse.Namespace, action: str | None = None
) -> Iterator[tuple[Clip, Character]]:
    """The character works until the block ends. `action` is preferred if the user named none."""
    suffix = common.suffix_of(path, (*CAPTURE_SUFFIXES, ".kpk", *common.BLENDER_SUFFIXES), "reads")
    if suffix not in common.BLENDER_SUFFIXES:
        yield common.read_options(options).read(path), Character()
        return
    common.start_blender(path)
    from ..addon.tasks import headless
    from ..addon.transfer import files

    files.open_file(path)
    bindings = headless.choose_bindings(path, options.action)[0]
    with (
        silence(errors_too=False),
        headless.posing(headless.main_binding(bindings, action)) as read,
    ):
        yield read
