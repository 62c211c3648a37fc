"""What is asked of a file, apart from how the command line spelt it."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ..core.errors import SettingsError
from ..core.formats.captures import CAPTURE_SUFFIXES, read_capture
from ..core.motion.clip import Clip
from ..core.settings import Settings


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file does not say about itself, and which of its clips is meant."""

    scale: float | None = None
    asf: Path | None = None
    fps: float | None = None
    action: str | None = None
    codebook: Path | None = None

    def read(self, path: Path) -> Clip:
        return read_capture(path, self.scale, self.asf, self.fps, self.action, self.codebook)

    def check(self, suffix: str) -> None:
        if suffix not in CAPTURE_SUFFIXES and self.scale not in (None, 1):
            raise SettingsError(f"--scale is for captures; a {suffix} file has units of its own")
        if suffix != ".amc" and (self.asf or self.fps):
            raise SettingsError(f"--asf and --fps are for .amc files, not for {suffix}")

    def suiting(self, suffix: str) -> "ReadOptions":
        """In a mixed folder, an option is for the files that can use it."""
        if suffix == ".amc":
            return self
        scale = self.scale if suffix in CAPTURE_SUFFIXES else None
        return replace(self, scale=scale, asf=None, fps=None)


@dataclass(frozen=True, kw_only=True)
class Request:
    """One file to convert. With `settings` it is compressed, and without them decompressed."""

    input: Path
    output: Path
    reading: ReadOptions
    settings: Settings | None = None
    frames: tuple[float, float] | None = None  # The only ones to decompress.

    def as_json(self) -> dict[str, Any]:
        """For another process, which may have another working folder."""

        def plain(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            return {k: str(v.absolute()) if isinstance(v, Path) else v for k, v in pairs}

        return asdict(self, dict_factory=plain)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Request":
        reading = fields["reading"]
        paths = {name: reading[name] and Path(reading[name]) for name in ("asf", "codebook")}
        return cls(
            input=Path(fields["input"]),
            output=Path(fields["output"]),
            reading=ReadOptions(**reading | paths),
            settings=fields["settings"] and Settings(**fields["settings"]),
            frames=fields["frames"] and tuple(fields["frames"]),
        )
