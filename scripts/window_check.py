"""Drives the real window of a Blender executable, and takes the docs' screenshots.

    xvfb-run -a -s '-screen 0 1400x900x24' python3 scripts/window_check.py BLENDER ZIP

Needs Linux, xdotool, ImageMagick and Tk with tkdnd. The zip is installed into a temporary folder.
It also prints the longest time for which a step of Kinepack's held the window.
"""

import argparse
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from environments import CORE_PYTHONS, ROOT, environment
from window_driver import LOWER, SIDEBAR, Window, expect

IMAGES, EXTRA = ROOT / "docs" / "images", ROOT / "build" / "screenshots"
WALK = ROOT / "examples" / "walk.bvh"
POSE_FRAME = 215
# Places in the window. Those in the sidebar are for a rig with an action,
TOLERANCE, PREVIEW, COMPRESS = (1230, 180), (1132, 227), (1230, 258)
COMPRESS_IN_PREVIEW, EXPORT = (1230, 376), (1230, 253)
# for one with a result,
JUMP, ORIGINAL, SHOW_ERROR = (1230, 384), (1180, 415), (1250, 435)
APPLY_EDITS = (1190, 483)
# and for one without an action.
VOLUMETRIC, TRACK = (1180, 180), (1180, 336)
KEY_MENU, COMPRESS_KEYS, KEYS_TOLERANCE, KEYS_OK = (415, 587), (490, 563), (350, 572), (445, 651)
GRAPH_KEY_MENU, GRAPH_COMPRESS_KEYS = (272, 587), (340, 563)
CONFIRM_FILE, IN_VIEWPORT, IN_DOPE_SHEET = (1180, 741), (400, 300), (600, 858)


def print_steps(window: Window, what: str) -> None:
    steps = window.ask("take_steps")
    text = f"{what}: the longest step took {steps['own']:.2f} s"
    if "announced" in steps:
        text += f", and Blender's announced exporter {steps['announced']:.2f} s"
    if "preview" in steps:
        text += f", and the whole preview {steps['preview']:.2f} s"
    print(text, flush=True)


def picture(window: Window, path: Path, *part: str) -> None:
    window.send("mousemove", *IN_VIEWPORT)  # So that no button is lit.
    window.picture(path, *part)


def preview_and_compress(window: Window) -> None:
    window.ask("set_up_character", POSE_FRAME)
    picture(window, IMAGES / "tutorial-import.png")
    window.click(*PREVIEW)
    first = window.wait_for(lambda state: state["report"], "Live Preview shows keys")["report"]
    print_steps(window, "The first preview")
    window.type_into(*TOLERANCE, "0.3")
    window.wait_for(
        lambda state: state["report"]["keys_after"] < first["keys_after"], "and follows a change"
    )
    print_steps(window, "Another tolerance")
    picture(window, IMAGES / "tutorial-preview.png")

    window.click(*COMPRESS_IN_PREVIEW)
    state = window.wait_for(lambda s: s["playing"] == "walk Kinepack", "a click compresses")
    expect(state["actions"] == ["walk", "walk Kinepack"], "and the preview is gone")
    print_steps(window, "Compress Action")
    picture(window, IMAGES / "panel.png")
    draw_before_and_after(window, state["report"])
    window.click(*SHOW_ERROR)
    window.wait_for(lambda state: state["overlay"], "the overlay comes on")
    window.click(*JUMP)
    state = window.wait_for(
        lambda s: s["frame"] == round(s["report"]["worst_frame"]), "the worst frame is a click away"
    )
    window.ask("go_to", state["frame"])
    picture(window, IMAGES / "overlay.png")
    window.click(*SHOW_ERROR)


def draw_before_and_after(window: Window, report: dict[str, float]) -> None:
    """The README's picture."""
    folder = window.folder
    picture(window, folder / "after.png", LOWER)
    for _ in range(2):
        window.click(*ORIGINAL)
    window.wait_for(lambda state: state["playing"] == "walk", "Original plays the original")
    picture(window, folder / "before.png", LOWER)
    window.send("key", "ctrl+z")
    window.send("key", "ctrl+z")
    window.wait_for(lambda state: state["report"], "undo switches back")
    window.ask("render_pose", POSE_FRAME, folder / "pose.png")

    captions = {
        "before": f"The capture: {report['keys_before']:,} keys",
        "after": f"After one click: {report['keys_after']:,} keys. "
        f"The skin stays within {math.ceil(10 * report['max_error_mm']) / 10} mm",
    }
    command = ["convert", "-size", "1400x660", "gradient:#39424e-#171a1f"]
    command += ["(", str(folder / "pose.png"), "-resize", "x640", ")", "-geometry", "+10+10"]
    command += ["-composite", "-font", "DejaVu-Sans", "-pointsize", "22", "-fill", "white"]
    for top, (name, caption) in zip((62, 382), captions.items(), strict=True):
        command += ["(", str(folder / f"{name}.png"), "-crop", "980x250+0+30", "+repage", ")"]
        command += ["-geometry", f"+396+{top}", "-composite"]
        command += ["-annotate", f"+396+{top - 14}", caption]
    subprocess.run([*command, "-strip", f"PNG24:{IMAGES / 'before-after.png'}"], check=True)


def edit_apply_and_export(window: Window) -> None:
    window.ask("go_to", POSE_FRAME)
    window.ask("select_bone", "LeftArm")
    window.send("mousemove", *IN_VIEWPORT)
    window.send("key", "r", "x", "minus", "6", "0", "Return")
    window.send("key", "i")
    window.wait_for(lambda state: state["edited"], "a new key counts as an edit")
    hand = window.ask("bone_place", "LeftHand", POSE_FRAME)
    picture(window, IMAGES / "tutorial-edit.png")

    window.send("mousemove", *IN_DOPE_SHEET)
    window.send("key", "alt+a")
    window.send("key", "b")
    window.drag((900, 765), (450, 662))
    for place in (KEY_MENU, COMPRESS_KEYS):
        window.click(*place)
    window.type_into(*KEYS_TOLERANCE, "1")
    window.picture(IMAGES / "tutorial-range.png", "1000x400+0+476")
    window.click(*KEYS_OK)
    window.wait_for(lambda s: s["playing"] != "walk Kinepack", "the Key menu compresses a range")
    window.click(*APPLY_EDITS)
    window.wait_for(lambda state: state["actions"] == ["walk"], "Apply leaves one action")

    for request in ("save", "open_file"):
        window.ask(request, window.folder / "walk.blend")
    after = window.ask("bone_place", "LeftHand", POSE_FRAME)
    expect(max(abs(a - b) for a, b in zip(hand, after, strict=True)) < 1e-5, "the edit is saved")
    window.open_tab()
    window.ask("choose", "goal", "GAME")
    window.ask("choose", "tolerance_percent", 0.1)
    window.ask("take_steps")
    export(window)
    picture(window, IMAGES / "tutorial-export.png", SIDEBAR)


def export(window: Window) -> None:
    before = window.ask("state")["exported"]
    window.click(*EXPORT)
    window.wait_for(lambda state: state["windows"] == 2, "Export for Games asks where to")
    window.picture(EXTRA / "export.png")
    window.click(*CONFIRM_FILE)
    figures = window.wait_for(lambda s: s["exported"] != before, "and writes a file")["exported"]
    size = (window.folder / figures["file"]).stat().st_size
    expect(figures["before"] > figures["after"] == size, "whose size it reports")
    print_steps(window, "Export for Games")


def drive_tutorial(window: Window) -> None:
    preview_and_compress(window)
    edit_apply_and_export(window)


def drive_interruptions(window: Window) -> None:
    """Quitting comes last, and ends the window."""

    def press(key: str) -> None:
        window.send("mousemove", *IN_VIEWPORT, "key", key)

    def quit_blender() -> None:
        subprocess.run(["xdotool", "key", "ctrl+q"], check=True)
        window.process.wait(60)

    window.ask("clear")
    window.ask("hide_keys")
    window.ask("save", window.folder / "empty.blend")
    interruptions: dict[str, Callable[[], object]] = {
        "Esc": lambda: press("Escape"),
        "undo": lambda: press("ctrl+z"),
        "deleting the rig": lambda: window.ask("delete_rig"),
        "opening another file": lambda: window.ask("open_file", window.folder / "empty.blend"),
        "quitting": quit_blender,
    }
    for name, interrupt in interruptions.items():
        window.ask("set_up", WALK, 30)
        window.ask("call", "compress_action", {})
        window.wait_for(lambda _: window.workers(), "a long take starts a worker")
        workers = window.workers()
        if name == "Esc":
            window.wait_for(lambda state: "left" in state["progress"], "and shows the time left")
            window.picture(EXTRA / "running.png")
            print_steps(window, "A long take")
        interrupt()
        if name != "quitting":
            state = window.wait_for(lambda state: not state["progress"], f"{name} cancels")
            expect(len(state["actions"]) <= 1 and not state["report"], "and leaves nothing behind")
        time.sleep(0.5)
        expect(not any(each.exists() for each in workers), f"{name} ends the workers")


def drive_tools(window: Window) -> None:
    window.ask("set_up", WALK)
    window.ask("add_pop")
    window.ask("call", "analyze", {})
    found = window.wait_for(lambda state: state["quality"], "Analyze ends")["quality"]
    expect([glitch["frame"] for glitch in found["glitches"]] == [200], "and finds the pop")
    window.ask("call", "key_poses", {"result": "ACTION"})
    window.wait_for(lambda s: s["markers"] and s["report"], "Block Action marks and measures")
    picture(window, EXTRA / "blocked.png")
    window.ask("choose", "goal", "FILE")
    window.ask("call", "compress_action", {})
    window.wait_for(lambda state: state["report"].get("file_bytes"), "Small File bakes an action")
    picture(window, EXTRA / "small-file.png")
    print_steps(window, "Analyze, Block Action and Small File")


def drive_graph_editor(window: Window) -> None:
    """Only the curves that the editor lists are compressed, though all keys are selected."""
    window.ask("set_up", WALK)
    window.ask("select_bone", "LeftLeg")
    window.ask("show_curves")
    for place in (GRAPH_KEY_MENU, GRAPH_COMPRESS_KEYS):
        window.click(*place)
    window.send("key", "Return")
    report = window.wait_for(lambda state: state["report"], "the Graph Editor compresses")["report"]
    (passes,) = report["passes"].values()
    expect(all("LeftLeg" in path for path, _ in passes[0]["curves"]), "one bone's curves")
    picture(window, EXTRA / "graph-editor.png")
    window.ask("show_keys")


def drive_drops(window: Window) -> None:
    python = environment("core", [".[test]"], CORE_PYTHONS)
    packed, acclaim = window.folder / "a walk.kpk", window.folder / "a walk.amc"
    for command in (("compress", WALK, "-o", packed), ("decompress", packed, "-o", acclaim)):
        subprocess.run([python.with_name("kinepack"), *command], check=True, capture_output=True)
    for path in (packed, acclaim):
        window.ask("clear")
        window.drop(path)
        window.wait_for(lambda s: s["playing"] and not s["progress"], f"{path.name} builds a rig")
        window.drop(path)
        state = window.wait_for(lambda s: len(s["actions"]) == 2 and not s["progress"], "again")
        expect(state["objects"] == 1, "it goes onto the selected rig")


def drive_volumetric(window: Window) -> None:
    python, scan = environment("core", [".[test]"], CORE_PYTHONS), window.folder / "scan"
    subprocess.run([python, ROOT / "scripts" / "synthetic_clouds.py", scan], check=True)
    window.ask("set_up_scan", scan)
    window.click(*VOLUMETRIC)
    window.click(*TRACK)
    window.wait_for(lambda state: state["markers"] == 0, "a click tracks, and loses no frame")
    print_steps(window, "Track")
    expect(window.ask("play_take", 20) > 5000, "the take plays as points")
    picture(window, IMAGES / "volumetric.png")


def drive_model(window: Window, model: Path) -> None:
    """All the actions of a game character."""
    window.ask("set_up_model", model)
    count = len(window.ask("state")["actions"])
    window.ask("choose", "scope", "OBJECT")
    window.click(*COMPRESS)
    window.wait_for(lambda state: state["report"], f"{count} actions are compressed")
    print_steps(window, "Compress All of This Rig")
    picture(window, EXTRA / "model.png")
    window.ask("call", "apply", {"scope": "FILE"})
    window.wait_for(lambda state: len(state["actions"]) == count, "and applied")
    print_steps(window, "Apply All")
    window.ask("choose", "goal", "GAME")
    window.ask("save", window.folder / "model.blend")
    export(window)


def check_commands(blender: str, archive: Path, folder: Path) -> None:
    """Also installs the zip."""

    def run(*words: object) -> subprocess.CompletedProcess[str]:
        return subprocess.run([blender, *map(str, words)], cwd=ROOT, capture_output=True, text=True)

    batch = ("-b", "--python", ROOT / "scripts" / "batch.py", "--")
    missing = run(*batch, "--version")
    expect(
        missing.returncode == 1 and "not installed" in missing.stderr,
        "batch.py says how to install",
    )
    expect(run("--command", "extension", "validate", archive).returncode == 0, "the zip is valid")
    install = run("-c", "extension", "install-file", "-r", "user_default", "-e", archive)
    expect(install.returncode == 0, "the zip installs")
    for name, start in (("batch.py", batch), ("blender -c", ("-c", "kinepack"))):
        done = run(*start, "compress", WALK, "-o", folder / "out.blend", "--json")
        expect(done.returncode == 0 and '"keys_after"' in done.stdout, f"{name} compresses")
        statuses = [
            run(*start, "compress", "none.bvh", *more).returncode for more in (["-o", "a.kpk"], [])
        ]
        expect(statuses == [1, 2], f"{name} exits with 1 for bad input and 2 for wrong usage")
    done = run("-c", "kinepack", "compress", ROOT / "examples", "-o", folder / "all", "--to", "glb")
    expect(done.returncode == 0 and (folder / "all" / "walk.glb").exists(), "and takes a folder")


PARTS = {
    "tutorial": drive_tutorial,
    "tools": drive_tools,
    "graph": drive_graph_editor,
    "volumetric": drive_volumetric,
    "drops": drive_drops,
    "interruptions": drive_interruptions,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("blender")
    parser.add_argument("zip", type=Path)
    parser.add_argument("--only", choices=list(PARTS), nargs="*", default=list(PARTS))
    parser.add_argument("--model", type=Path, help="a .glb with many actions, to time as well")
    options = parser.parse_args()
    EXTRA.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        os.environ["BLENDER_USER_RESOURCES"] = str(Path(name, "user"))
        check_commands(options.blender, options.zip.absolute(), Path(name))
        window = Window(options.blender, Path(name))
        try:
            window.lay_out()
            if options.model:
                drive_model(window, options.model.absolute())
            for part in (part for part in PARTS if part in options.only):
                PARTS[part](window)
        finally:
            window.close()
        if "Traceback" in window.log:
            raise SystemExit(window.log)


if __name__ == "__main__":
    main()
