"""Runs the JavaScript player from tests."""

import base64
from pathlib import Path

import engine_check
import web_tools
from needs import missing

SCRIPTS = Path(__file__).resolve().parent / "web"


def need_packages():
    if not (web_tools.PACKAGES / "three").is_dir():
        missing("the Node packages are not installed; scripts/test does that where there is npm")


def node(script, *arguments, given=None):
    need_packages()
    return web_tools.run_node(SCRIPTS / script, *arguments, given=given)


def request(data, **options):
    return {"data": base64.b64encode(data).decode(), **options}


def decoded(requests):
    """For each request, its `clips` or its `error`."""
    return node("decode.js", given=requests)


def played(*pairs):
    """For each glTF file and .kpk: the error in three.js, and the clips of both."""
    need_packages()
    if not (engine_check.FOLDER / "node_modules").is_dir():
        missing("three.js is not installed; scripts/test does that where there is npm")
    return web_tools.play(*pairs)
