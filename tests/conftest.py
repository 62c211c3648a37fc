import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("KINEPACK_DATA", ROOT.parent / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("no captures and rigs here; set KINEPACK_DATA to their folder")
    return folder
