import os
from pathlib import Path

import engine_check
import pytest
from needs import missing

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("KINEPACK_DATA", ROOT.parent / "shared"))
    if not folder.exists():
        pytest.skip("no captures and rigs here; set KINEPACK_DATA to their folder")
    for needed in ("data", "tools/judge.py"):
        if not (folder / needed).exists():
            missing(f"{folder} has no {needed}")
    return folder


@pytest.fixture
def engine():
    """Checks a .glb against its source with the Khronos validator and three.js."""
    if not (engine_check.FOLDER / "node_modules").is_dir():
        missing("three.js is not installed; scripts/test does that where there is npm")

    def check(source, result):
        figures = engine_check.check(source, result)
        assert figures["errors"] == []
        return figures

    return check
