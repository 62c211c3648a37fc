"""A file that is open in Blender. Only this module of the command line imports the add-on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ..addon.scene.bindings import Binding
from ..addon.tasks import cleaning, game, headless, records
from ..addon.transfer import files
from ..addon.transfer.packing import PackedActions
from ..core.cleanup.method import CleanupSteps
from ..core.cleanup.report import CleanupReport
from ..core.compare.files import play
from ..core.errors import FileError
from ..core.exchange.gltf.method import ExportedFile
from ..core.formats.captures import CAPTURE_SUFFIXES, write_capture
from ..core.formats.gltf.document import Document
from ..core.jobs import Job, run
from ..core.measure.character import Character
from ..core.measure.scope import check_bone_patterns
from ..core.motion.clip import Clip
from ..core.notes import Notes
from ..core.report import Report, Result
from ..core.settings import Settings
from ..core.silence import silence


class BlenderScene:
    """Blender's open file. Compressing and cleaning change its actions in place."""

    def __init__(self, path: Path, action: str | None, notes: Notes) -> None:
        self.path = path
        self._action = action  # The only one to work on, if the user named one.
        self._notes = notes
        self._changed: list[Binding] = []

    @classmethod
    def open(
        cls, path: Path, action: str | None, notes: Notes, output: Path | None
    ) -> "BlenderScene":
        # A glTF file has no frame rate. A .blend of it lines up with an import by hand, which is
        # at Blender's 24 frames a second. All else gets the rate of the file's keys.
        as_by_hand = output is not None and output.suffix.lower() == ".blend"
        records.register()  # Or opening the file would drop what overrides remember of them.
        notes.extend(files.open_file(path, own_rate=not as_by_hand))
        return cls(path, action and headless.action_name(action), notes)

    @classmethod
    def of_clips(cls, source: Path, clips: list[Clip], notes: Notes) -> "BlenderScene":
        """Build a scene. The clip of a BVH gets the bones that Blender's own importer gives it."""
        if source.suffix.lower() == ".bvh":
            notes.extend(files.open_capture(clips[0]))
        else:
            notes.extend(files.open_clips(clips))
        return cls(source, None, notes)

    def clips(self) -> Iterator[tuple[Clip, Character]]:
        with silence():
            return iter(list(headless.read_open_file()))

    @contextmanager
    def main_clip(self, preferred: str | None = None) -> Iterator[tuple[Clip, Character]]:
        """Give the action that is named, preferred or playing. It can be posed within the block."""
        bindings = headless.choose_bindings(self.path, self._action)[0]
        main = headless.main_binding(bindings, preferred)
        with silence(errors_too=False), headless.posing(main) as (clip, character):
            self._notes.extend(clip.warnings)
            yield clip, character

    def compress(self, settings: Settings, output: Path) -> Job[list[Result]]:
        with silence(errors_too=False):  # Posing a rig can make Blender print warnings.
            if output.suffix.lower() == ".kpk":  # That is made of the results alone.
                packed = PackedActions(self._bindings(output), self._notes)
                job = headless.compress_open_file(packed.bindings, settings, packed.standalone)
                return [outcome.result for outcome in (yield from job)]
            bindings = self._fitting(self._bindings(output), output)
            outcomes = yield from headless.compress_open_file(bindings, settings)
            self._changed = headless.replace_originals(outcomes)
        return [outcome.result for outcome in outcomes]

    def bake(
        self, settings: Settings
    ) -> Job[tuple[Document, ExportedFile, float, dict[str, float]]]:
        """Bake the scene to glTF, without reducing it."""
        return game.bake_scene(self.path, settings, self._notes)

    def bake_and_reduce(self, settings: Settings, output: Path) -> Job[tuple[bytes, list[Report]]]:
        """Make a file whose curves are reduced as its own format plays them."""
        headless.choose_bindings(self.path, self._action)  # It refuses a name that is wrong.
        return game.export_game_file(output, settings, self._action)

    def clean(self, steps: CleanupSteps, output: Path) -> Job[list[CleanupReport]]:
        """Clean the armatures. Anything else that was not named is only denoised."""
        bindings = self._bindings(output)
        names = [name for binding in bindings for name in cleaning.names_of(binding)]
        check_bone_patterns(Settings(only_bones=steps.only_bones), names)
        others = [] if self._action else [each for each in bindings if not each.is_rig]
        bindings = [binding for binding in bindings if binding not in others]
        takes_one = steps.chooses or output.suffix.lower() in CAPTURE_SUFFIXES
        if takes_one or not steps.denoise:  # A camera's cut and a blink are no glitches.
            for other in others:
                self._notes.add(
                    f'Left as it was, action "{other.action.name}": it moves no armature'
                )
            others = []
        if not (bindings or others):
            raise FileError(self.path, "it has no animated armature; name an --action")
        if len(bindings) > 1 and steps.chooses:
            bindings = [headless.main_binding(bindings, None)]
            self._notes.add(f'Of its actions, only "{bindings[0].action.name}" was taken')
        with silence(errors_too=False):
            job = headless.clean_open_file(self._fitting(bindings, output), steps)
            self._changed, reports = yield from job
            if (
                others
            ):  # They are looked up again, since they may share an action that was replaced.
                others = [binding for binding in self._bindings(output) if not binding.is_rig]
                job = headless.clean_open_file(others, replace(steps, glitches=False, feet=False))
                reports += (yield from job)[1]
        return reports

    def save(self, output: Path) -> None:
        with silence(errors_too=False):
            if output.suffix.lower() not in CAPTURE_SUFFIXES:
                self._notes.extend(files.save(output))
                return
            with headless.posing(self._changed[0]) as (clip, character):
                world = run(play(clip, character)).world
        write_capture(output, clip, self._notes, world)

    def _bindings(self, output: Path) -> list[Binding]:
        bindings, left_out = headless.choose_bindings(self.path, self._action)
        if output.suffix.lower() in (".kpk", *CAPTURE_SUFFIXES):  # These tell of slots themselves.
            left_out = [note for note in left_out if "the other slots of" not in note]
        self._notes.extend(left_out)
        return bindings

    def _fitting(self, bindings: list[Binding], output: Path) -> list[Binding]:
        """Choose as many of the bindings as the output can hold."""
        suffix = output.suffix.lower()
        if suffix not in CAPTURE_SUFFIXES:
            return bindings
        main = headless.main_binding(bindings, None)
        if len(bindings) > 1:
            self._notes.add(f'The {suffix} format holds one action: "{main.action.name}" was taken')
        files.play_alone(main, self._notes)
        return [main]
