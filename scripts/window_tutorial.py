"""The tutorial's job, done in a real window: on the synthetic walk, or on a Rigify rig.

It cleans, compresses, raises an arm, retimes a step, plants the foot, brings detail back in a
hand, saves, reopens and exports. On the walk it also takes the docs' pictures.
"""

import math
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from window_driver import EXTRA, IMAGES, IN_VIEWPORT, LOWER, SIDEBAR, Window, expect

# Places in the window. Those in the sidebar are for a rig with an action,
CLEAN_UP, COMPRESS_TITLE = (1150, 162), (1150, 190)
TOLERANCE, PREVIEW, COMPRESS = (1230, 247), (1132, 294), (1230, 325)
# and for one with a compressed result.
JUMP, ORIGINAL, SHOW_ERROR = (1230, 610), (1180, 641), (1190, 661)
CHECK_TITLE, EXPORT_TITLE = (1150, 218), (1150, 246)  # With the panels above them closed.
CONFIRM_FILE, IN_DOPE_SHEET = (1180, 841), (600, 1040)
MAX_HAND_SPEED = 4.0  # Metres a second. Anything faster is a pop, and no gesture.


@dataclass(frozen=True)
class Plan:
    """The bones and the frames that the job works on."""

    name: str
    fps: int
    arm: str
    hand: str
    other_hand: str
    leg: tuple[str, ...]
    lift: tuple[str, ...]  # The keys to press to raise the arm.
    gesture: tuple[
        int, int, int, int
    ]  # The frames on which it starts, is up, is still up and ends.
    step: tuple[int, int]
    delay: str  # In frames.
    # An IK foot stays planted however it is retimed, so it is also pushed aside on this frame.
    slip: int | None = None


WALK = Plan(
    name="walk",
    fps=120,
    arm="LeftArm",
    hand="LeftHand",
    other_hand="RightHand",
    leg=("LeftFoot", "LeftUpLeg", "LeftLeg", "LeftToe"),
    lift=("r", "x", "minus", "7", "0"),
    gesture=(130, 215, 265, 350),
    step=(300, 410),
    delay="4",
)
RIGIFY = Plan(
    name="rigify",
    fps=30,
    arm="hand_ik.L",
    hand="hand_ik.L",
    other_hand="hand_ik.R",
    leg=("foot_ik.L",),
    lift=("g", "z", "0", "period", "4"),
    gesture=(15, 32, 42, 60),
    step=(25, 47),
    delay="1",
    slip=40,
)


def _folder(plan: Plan) -> Path:
    return IMAGES if plan is WALK else EXTRA


def _picture(window: Window, plan: Plan, name: str) -> None:
    window.picture(_folder(plan) / f"{name}.png")


def _until_replaced(window: Window, before: dict[str, Any], what: str) -> Any:
    """Wait for the job that has just been started to put a new result in place."""
    return window.wait_for(lambda s: s["report"] != before["report"] and not s["progress"], what)


def clean(window: Window, plan: Plan) -> None:
    """Clean the capture up."""
    before = window.ask("state")
    window.ask("call", "clean", {})
    state = _until_replaced(window, before, "Clean Up makes a result")
    expect(state["playing"].endswith(" Clean"), "which plays")
    window.click(*COMPRESS_TITLE)
    window.click(*CLEAN_UP)
    _picture(window, plan, "cleanup-panel")
    window.click(*CLEAN_UP)
    window.click(*COMPRESS_TITLE)
    window.ask("hide_contacts")


def preview(window: Window, plan: Plan) -> None:
    """Choose the tolerance with Live Preview on."""
    window.ask("take_steps")
    window.click(*PREVIEW)
    first = window.wait_for(
        lambda s: s["playing"].endswith(" Preview") and not s["previewing"], "Live Preview shows"
    )
    window.print_steps("The first preview")
    window.type_into(*TOLERANCE, "0.3")
    window.wait_for(
        lambda s: s["report"]["keys_after"] < first["report"]["keys_after"] and not s["previewing"],
        "and follows a change",
    )
    window.print_steps("Another tolerance")
    _picture(window, plan, "tutorial-preview")


def compress(window: Window, plan: Plan) -> None:
    """Compress, and look at the error."""
    window.click(*COMPRESS)
    state = window.wait_for(lambda s: s["playing"].endswith(" Kinepack"), "a click compresses")
    expect(len(state["actions"]) == 2, "and leaves one original and one result")
    window.print_steps("Compress Action")
    _picture(window, plan, "panel")
    if plan is WALK:
        draw_before_and_after(window, state["report"])
    window.click(*SHOW_ERROR)
    window.wait_for(lambda s: s["overlay"], "the overlay comes on")
    window.click(*JUMP)
    window.wait_for(
        lambda s: s["frame"] == round(s["report"]["worst_frame"]), "the worst frame is a click away"
    )
    window.ask("go_to", plan.gesture[1])
    _picture(window, plan, "overlay")


def draw_before_and_after(window: Window, report: dict[str, float]) -> None:
    """Make the README's picture."""
    folder = window.folder
    window.picture(folder / "after.png", LOWER)
    window.click(*ORIGINAL)
    window.wait_for(lambda state: state["playing"] == "walk", "Original plays the original")
    window.picture(folder / "before.png", LOWER)
    window.send("key", "ctrl+z")
    window.wait_for(lambda state: state["report"], "undo switches back")
    window.ask("render_pose", WALK.gesture[1], folder / "pose.png")

    captions = {
        "before": f"The capture: {report['keys_before']:,} keys",
        "after": f"Compressed: {report['keys_after']:,} keys. "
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


def raise_arm(window: Window, plan: Plan) -> None:
    """Make room among the arm's keys, and key a raised pose twice, so that it holds."""
    start, up, still_up, end = plan.gesture
    window.ask("select_bones", plan.arm)
    window.ask("select_keys", start, end)
    window.send("mousemove", *IN_DOPE_SHEET, "key", "Delete")
    for frame in (up, still_up):
        window.ask("go_to", frame)
        window.send("mousemove", *IN_VIEWPORT)
        if frame == up or plan is RIGIFY:  # An IK hand has to travel on with the body.
            window.send("key", *plan.lift, "Return")
            window.send("key", "ctrl+c")
        else:
            window.send("key", "ctrl+v")
        window.send("key", "i")
    window.ask("go_to", up)
    state = window.wait_for(
        lambda s: s["edited"] and s["figures"] and s["overlay"], "an edit is measured, and drawn"
    )
    expect(state["figures"]["keys_after"] == window.ask("key_count", ""), "with its own keys")
    path = window.ask("bone_path", plan.hand, start, end)
    speed = plan.fps * max(map(math.dist, path, path[1:]))
    expect(speed < MAX_HAND_SPEED, f"the hand moves at up to {speed:.1f} m/s")
    _picture(window, plan, "tutorial-edit")
    window.ask("call", "toggle_overlay", {})


def retime_and_plant(window: Window, plan: Plan) -> None:
    """Delay a step, which makes the foot slide, and plant it again."""
    window.ask("select_bones", *plan.leg)
    window.ask("select_keys", *plan.step)
    window.send("mousemove", *IN_DOPE_SHEET)
    window.send("key", "g", plan.delay, "Return")
    if plan.slip:
        window.ask("go_to", plan.slip)
        window.send("mousemove", *IN_VIEWPORT)
        window.send("key", "g", "x", "0", "period", "0", "2", "Return")
        window.send("key", "i")
    before = window.wait_for(lambda state: state["figures"], "a retimed step is measured")
    window.ask("call", "clean", {"glitches": False})
    state = _until_replaced(window, before, "Feet plants it again")
    keys = before["figures"]["keys_after"], state["report"]["keys_after"]
    expect(keys[1] < 1.5 * keys[0], f"and {keys[0]:,} keys become {keys[1]:,}")
    print(*state["quality"]["cleaned"], flush=True)
    window.ask("hide_contacts")


def bring_detail_back(window: Window, plan: Plan) -> None:
    """Compress one hand's keys again, more tightly, from the Key menu."""
    window.ask("select_bones", plan.other_hand)
    window.ask("select_keys", -1e6, 1e6)
    before, keys = window.ask("state"), window.ask("key_count", plan.other_hand)
    window.send("mousemove", *IN_DOPE_SHEET)
    window.ask("call_on_keys", "compress_keys", {"tolerance_percent": 0.05})
    window.send("mousemove_relative", 2, 0)
    window.picture(EXTRA / f"{plan.name}-key-menu.png", rest_mouse=False)
    window.send("key", "Return")
    state = _until_replaced(window, before, "the Key menu compresses the hand again")
    after = window.ask("key_count", plan.other_hand)
    expect(after > keys, f"whose {keys} keys become {after}")
    expect(len(state["actions"]) == 2, "and there is still one original and one result")


def save_and_reopen(window: Window, plan: Plan) -> None:
    """The result and its figures come back with the file."""
    before = window.ask("state")
    for request in ("save", "open_file"):
        window.ask(request, window.folder / f"{plan.name}.blend")
    window.open_tab()
    expect(window.ask("state")["figures"] == before["figures"], "the figures are saved")


def export(window: Window) -> None:
    """Export a game file through its dialog."""
    before = window.ask("state")["exported"]
    window.ask("take_steps")
    window.ask("call", "export_glb", {})
    window.wait_for(lambda state: state["windows"] == 2, "Game File asks where to")
    window.picture(EXTRA / "export.png", rest_mouse=False)
    window.click(*CONFIRM_FILE)
    figures = window.wait_for(lambda s: s["exported"] != before, "and writes a file")["exported"]
    size = (window.folder / figures["file"]).stat().st_size
    expect(figures["before"] > figures["after"] == size, "whose size it reports")
    window.print_steps("Game File")


def do_the_job(window: Window, plan: Plan) -> None:
    """Take the character that is in the window through all the steps."""
    for step in (clean, preview, compress, raise_arm):
        step(window, plan)
    hand = window.ask("bone_place", plan.hand, plan.gesture[1])
    for step in (retime_and_plant, bring_detail_back, save_and_reopen):
        step(window, plan)
    moved = 1000 * math.dist(hand, window.ask("bone_place", plan.hand, plan.gesture[1]))
    expect(moved < 10, f"the raised hand is {moved:.1f} mm from where it was posed")
    window.ask("choose", "tolerance_percent", 0.1)
    export(window)
    expect(window.ask("state")["exported"]["clips"] == 1, "with the action once")
    titles = (COMPRESS_TITLE, CHECK_TITLE, EXPORT_TITLE)
    for title in titles:
        window.click(*title)
    window.picture(_folder(plan) / "tutorial-export.png", SIDEBAR)
    for title in reversed(titles):
        window.click(*title)


def drive_tutorial(window: Window) -> None:
    """Do the job on the synthetic walk."""
    window.ask("set_up_character", WALK.gesture[1])
    do_the_job(window, WALK)


def drive_rigify(window: Window, path: Path) -> None:
    """Do the job on a .blend in which a Rigify human walks for 60 frames or more, with IK limbs."""
    window.ask("set_up_file", path)
    window.ask("be_patient", True)
    do_the_job(window, RIGIFY)
    window.ask("be_patient", False)
