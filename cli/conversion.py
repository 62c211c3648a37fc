"""What is asked of a file, apart from how the command line spelt it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ..core.errors import SettingsError
from ..core.formats.captures import CAPTURE_SUFFIXES
from ..core.methods import unused_note
from ..core.notes import Notes
from ..core.settings import Settings


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file does not say about itself, and which of its clips is meant."""

    scale: float | None = None
    asf: Path | None = None
    fps: float | None = None
    action: str | None = None
    codebook: Path | None = None

    def check(self, suffix: str) -> None:
        if suffix not in CAPTURE_SUFFIXES and self.scale not in (None, 1):
            raise SettingsError(f"--scale is for captures; a {suffix} file has units of its own")
        if suffix != ".amc" and (self.asf or self.fps):
            raise SettingsError(f"--asf and --fps are for .amc files, not for {suffix}")

    def suiting(self, suffix: str) -> "ReadOptions":
        """Keep the options that such a file can use, as is right among files of several kinds."""
        if suffix == ".amc":
            return self
        scale = self.scale if suffix in CAPTURE_SUFFIXES else None
        return replace(self, scale=scale, asf=None, fps=None)

    def note_unused(self, paths: Sequence[Path], notes: Notes) -> None:
        """Name the options that none of these files can use."""
        suited = [self.suiting(path.suffix.lower()) for path in paths]
        for name in ("scale", "asf", "fps"):
            if getattr(self, name) and not any(getattr(each, name) for each in suited):
                notes.add(unused_note(f"--{name} is for none of these files"))


@dataclass(frozen=True, kw_only=True)
class Conversion:
    """One file to convert. With `settings` it is compressed, and without them decompressed."""

    input: Path
    output: Path
    reading: ReadOptions
    settings: Settings | None = None
    frames: tuple[float, float] | None = None  # The only ones to decompress.

    def as_json(self) -> dict[str, Any]:
        """Describe it for another process, which may have another working folder."""

        def plain(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            return {k: str(v.absolute()) if isinstance(v, Path) else v for k, v in pairs}

        return asdict(self, dict_factory=plain)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Conversion":
        reading = fields["reading"]
        paths = {name: reading[name] and Path(reading[name]) for name in ("asf", "codebook")}
        return cls(
            input=Path(fields["input"]),
            output=Path(fields["output"]),
            reading=ReadOptions(**reading | paths),
            settings=fields["settings"] and Settings(**fields["settings"]),
            frames=fields["frames"] and tuple(fields["frames"]),
        )
