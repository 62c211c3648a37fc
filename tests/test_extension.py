"""The zips carry all that their libraries need, and the manifest credits each."""

import re
import tomllib
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def wheels(constant):
    (line,) = re.findall(rf"^{constant} = .*", (ROOT / "scripts" / "build").read_text(), re.M)
    return {name.lower() for name in re.findall(r'"([\w-]+)==', line)}


@pytest.mark.parametrize("system", ["Linux", "Darwin", "Windows"])
def test_a_zip_has_every_dependency_but_numpy(system):
    bundled = wheels("WHEELS") | (wheels("WINDOWS_WHEELS") if system == "Windows" else set())
    platform = {"Linux": "linux", "Darwin": "darwin", "Windows": "win32"}[system]
    environment = {"platform_system": system, "sys_platform": platform, "extra": ""}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed += [each for name in wheels("WHEELS") for each in requires(name) or ()]
    needed = [r for r in map(Requirement, listed) if not r.marker or r.marker.evaluate(environment)]
    assert {requirement.name.lower() for requirement in needed} - {"numpy"} == bundled


def test_the_manifest_credits_every_bundled_library():
    credits_ = tomllib.loads((ROOT / "blender_manifest.toml").read_text())["copyright"]
    named = {name.lower() for line in credits_ for name in re.findall(r"\((\w+),", line)}
    assert named == wheels("WHEELS") | wheels("WINDOWS_WHEELS")
