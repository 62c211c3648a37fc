import importlib.util

import pytest

collect_ignore_glob = []
if importlib.util.find_spec("bpy"):
    importlib.import_module("bpy")  # Only then can Blender's other modules be imported.
else:
    collect_ignore_glob.append("*")


@pytest.fixture(scope="session")
def registered():
    import kinepack

    kinepack.register()
    yield
    kinepack.unregister()


@pytest.fixture(autouse=True)
def empty_scene(registered):
    import bpy

    from kinepack.addon.transfer import files

    files.start_empty()
    yield
    # Else Blender 4.2 crashes at some time after the next file is opened; see rigify_rig.py.
    assert bpy.context.id_data is None, "this test has read bpy.context.layer_collection"


@pytest.fixture
def rig():
    from motions import walk
    from scenes import rig_from

    return rig_from(walk(40, fps=60))


@pytest.fixture(params=["KEYS", "WAVELET", "VQ"])
def method(request):
    return request.param
