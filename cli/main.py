"""Parses the command line, and turns errors into one line and an exit status."""

import argparse
import os
import signal
import sys
from typing import NoReturn

from ..core.display import printable
from ..core.errors import KinepackError, SettingsError, one_line
from ..core.version import VERSION
from . import workers
from .commands import clean, compare, compress, decompress, info, quality, track, train
from .interrupts import interruptible

DONE, FAILED, WRONG_USAGE = 0, 1, 2
SIGNALLED = 128  # Shells add the signal's number to this.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SettingsError(f"{message} (see {self.prog} --help)")


def make_parser() -> argparse.ArgumentParser:
    description = "Compress armature animation to a guaranteed error."
    parser = _Parser(prog="kinepack", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"kinepack {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (compress, decompress, info, compare, quality, clean, train, track):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(module=module)
    return parser


def parse(arguments: list[str] | None) -> argparse.Namespace:
    return make_parser().parse_args(_with_signs_joined(arguments))


def main(arguments: list[str] | None = None) -> int:
    if arguments == [workers.SERVE]:
        workers.serve()
        return DONE
    try:
        with interruptible():
            options = parse(arguments)
            options.module.run(options)
            sys.stdout.flush()
    except SystemExit as stop:  # From --help or --version.
        return int(stop.code or DONE)
    except KeyboardInterrupt as interrupt:
        print("kinepack: interrupted", file=sys.stderr)
        return SIGNALLED + next(iter(interrupt.args), signal.SIGINT)
    except (KinepackError, OSError, MemoryError) as error:
        _drop_unwritable_output()
        if not isinstance(error, BrokenPipeError):  # A reader such as `head` has had enough.
            print("kinepack:", printable(one_line(error)), file=sys.stderr)
        return WRONG_USAGE if isinstance(error, SettingsError) else FAILED
    return DONE


def _drop_unwritable_output() -> None:
    """Python would try to write it again as it ends, and print a second error."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _with_signs_joined(arguments: list[str] | None) -> list[str]:
    """argparse takes the "-1mm" of "--tolerance -1mm" for an option, and says so confusingly."""
    joined: list[str] = []
    for word in sys.argv[1:] if arguments is None else arguments:
        negative = word[:1] == "-" and word[1:2] in tuple("0123456789.")
        if negative and joined and joined[-1].startswith("--") and "=" not in joined[-1]:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
