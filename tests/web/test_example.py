"""The example page, served on the loopback address and opened in Chromium."""

import io
import shutil
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from matplotlib.image import imread
from motions import ROOT
from needs import missing
from playwright.sync_api import sync_playwright
from web_player import need_packages


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def example_page():
    """The page, and the list of its errors and of its requests to any other address."""
    need_packages()
    browsers = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    browser_path = next(filter(None, browsers), None)
    if browser_path is None:
        missing("no Chromium here")
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=ROOT))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}/"
    try:
        with sync_playwright() as playwright:
            options = ["--enable-unsafe-swiftshader"]  # WebGL on a machine without a GPU.
            browser = playwright.chromium.launch(executable_path=browser_path, args=options)
            page = browser.new_page(viewport={"width": 800, "height": 500})
            faults = []
            page.on("pageerror", faults.append)
            page.on("console", lambda note: "Kpk" in note.text and faults.append(note.text))
            page.on("request", lambda sent: sent.url.startswith(address) or faults.append(sent.url))
            page.clock.install()
            page.goto(f"{address}web/example/")
            yield page, faults
            browser.close()
    finally:
        server.shutdown()
        server.server_close()


def gloves_and_boots(page, milliseconds):
    """The orange pixels, which only the character has, after so much more time."""
    page.clock.fast_forward(milliseconds)
    page.clock.run_for(20)
    picture = imread(io.BytesIO(page.screenshot()))
    return picture[..., 0] - picture[..., 2] > 0.3


def test_it_lists_the_clips_and_plays_them():
    with example_page() as (page, faults):
        page.wait_for_function("!document.querySelector('#status').textContent.includes('Loading')")
        assert page.inner_text("#status") == "3 clips on a synthetic character"
        names = [text.split()[0] for text in page.locator("button").all_inner_texts()]
        assert sorted(names) == ["Bow", "Walk", "Wave"]

        page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 60)
        page.clock.run_for(20)
        page.get_by_text("Wave").dispatch_event("click")
        assert page.locator("[aria-pressed=true]").inner_text() == "Wave (3.0 s)"
        at_rest = gloves_and_boots(page, 1)
        waving = gloves_and_boots(page, 1400)
        assert at_rest.sum() > 1000
        highest_at_rest = np.flatnonzero(at_rest.any(axis=1))[0]
        assert waving[: highest_at_rest + 10].sum() > at_rest[: highest_at_rest + 10].sum() + 100
    assert faults == []
