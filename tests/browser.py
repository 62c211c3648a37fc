"""Opens a page in a real browser."""

import shutil
from contextlib import contextmanager

from needs import missing
from playwright.sync_api import sync_playwright

MARKUP = "<img/src=x/onerror=alert(1)></script><b>$x^$&amp;"


@contextmanager
def opened(path):
    """The page. Any error, dialog or request for another file fails the test."""
    found = [shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome")]
    if not any(found):
        missing("no Chromium here")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=next(filter(None, found)))
        page, faults = browser.new_page(viewport={"width": 1100, "height": 900}), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("request", lambda request: faults.extend({request.url} - {path.as_uri()}))
        page.goto(path.as_uri())
        yield page
        browser.close()
    assert not faults
