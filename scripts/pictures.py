"""Takes the docs' pictures of the window and of the HTML pages afresh.

    .venv-blender/bin/python scripts/pictures.py BLENDER

BLENDER is the executable of Debian 13's Blender, or another that runs on Python 3.13 under Linux.
It needs Chromium, xvfb-run and what window_check.py needs. The benchmarks draw the plots.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import faults
import synthetic
from environments import ROOT
from playwright.sync_api import Page, sync_playwright
from window_driver import HEIGHT, IMAGES, WIDTH

from kinepack import core

PAGE_WIDTH = 1060
MARGIN = 24  # Pixels around the part of a page that is shown.


def run(*command: object) -> None:
    """Run a program in the repository's root, and stop if it fails."""
    subprocess.run(list(map(str, command)), cwd=ROOT, check=True)


def take_window_pictures(blender: str, folder: Path) -> None:
    """Build the extension, and go through the tutorial and the Volumetric panel with it."""
    run(sys.executable, "scripts/build", "--platform", "linux-x64", "--output", folder)
    (archive,) = folder.glob("*4.3-5.0-python3.13*.zip")
    screen = ("xvfb-run", "-a", "-s", f"-screen 0 {WIDTH}x{HEIGHT}x24")
    parts = ("--only", "tutorial", "volumetric")
    run(*screen, sys.executable, "scripts/window_check.py", blender, archive, *parts)


def write_pages(folder: Path) -> None:
    """Write compare.html of the synthetic walk, and quality.html of two synthetic treadmills."""
    kinepack = Path(sys.executable).with_name("kinepack")
    run(kinepack, "compare", "examples/walk.bvh", "-o", folder / "compare.html")
    walk, _ = synthetic.treadmill(steps=200, fps=60)
    clean = faults.jittered(walk, degrees=0.02)
    jittery = faults.jittered(walk, degrees=0.5)
    sets: list[object] = []
    for name, clip in (("clean", clean), ("jittery", jittery)):
        core.write(folder / f"{name}.bvh", clip)
        sets += ["--set", name, folder / f"{name}.bvh"]
    run(kinepack, "quality", *sets, "-o", folder / "quality.html")


def take_part(page: Page, first: str, after_last: str, name: str) -> None:
    """Save the part of a page from one heading up to another."""
    top, bottom = (
        page.get_by_role("heading", name=title).last.evaluate(
            "heading => heading.getBoundingClientRect().top + scrollY"
        )
        for title in (first, after_last)
    )
    top = max(top - MARGIN, 0)
    page.screenshot(
        path=IMAGES / f"{name}.png",
        full_page=True,
        clip={"x": 0, "y": top, "width": PAGE_WIDTH, "height": bottom - top},
    )


def take_page_pictures(folder: Path) -> None:
    """Write the two pages, and photograph them in Chromium."""
    write_pages(folder)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": PAGE_WIDTH, "height": 900})
        page.goto((folder / "compare.html").as_uri())
        page.locator("#time").fill("30")
        page.locator("#time").blur()
        take_part(page, "Error against bytes", "Figures", "compare")
        page.goto((folder / "quality.html").as_uri())
        take_part(page, "the quality of", "jittery", "quality")


def main() -> None:
    """Take the pictures of the pages, and those of the window if a Blender is given."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("blender", nargs="?", help="without it, only the pages are taken")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        take_page_pictures(Path(name))
        if options.blender:
            take_window_pictures(options.blender, Path(name))


if __name__ == "__main__":
    main()
