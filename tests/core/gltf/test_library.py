"""The clips of many files on one skeleton, and files without meshes."""

import engine_check
import numpy as np
import pytest
from models import Model, Walker, compressed, tracks_of, world_matrices
from motions import wander
from scipy.spatial.transform import Rotation

from kinepack.core import Settings
from kinepack.core.errors import FileError
from kinepack.core.exchange.gltf.method import ExportedFile
from kinepack.core.exchange.library.merging import compress_library, merge
from kinepack.core.exchange.library.source import LibrarySource
from kinepack.core.formats.gltf.document import as_glb, read_document
from kinepack.core.jobs import run
from kinepack.core.kpk.container import read_file
from kinepack.core.notes import Notes
from kinepack.core.settings import TARGETS

NAMES, PARENTS = ("Hips", "Spine", "Head", "Leg", "Foot"), (-1, 0, 1, 0, 3)
OFFSETS = np.array([[0, 1, 0], [0, 0.3, 0.05], [0, 0.4, 0], [0.1, -0.5, 0], [0, -0.5, 0.1]])
SECONDS = np.linspace(0, 19 / 30, 77)


def figure(seed, clip="mixamo.com", names=NAMES, parents=PARENTS, offsets=OFFSETS, **kind):
    """Node 0 holds the bones. `kind` says how else a file may write the same skeleton."""
    rng, scale = np.random.default_rng(seed), kind.get("scale", 1)
    axes = Rotation.from_rotvec(rng.normal(size=(6, 3)) * kind.get("other_axes", 0))
    holder = {"name": f"Armature{seed}", "scale": [scale] * 3, "rotation": axes[-1].as_quat()}
    nodes, tracks = [holder | {"rotation": holder["rotation"].tolist()}], []
    for bone, (name, parent) in enumerate(zip(names, parents, strict=True)):
        to_parent = axes[parent].inv()
        turns = to_parent * Rotation.from_rotvec(0.3 * wander(rng, (3, 20)).T) * axes[bone]
        rest = turns[0] if kind.get("posed") else to_parent * axes[bone]
        place = to_parent.apply(offsets[bone]) / scale
        nodes += [
            {"name": name, "translation": place.tolist(), "rotation": rest.as_quat().tolist()}
        ]
        tracks += [(bone + 1, "rotation", turns.as_quat())]
    for bone, parent in enumerate(parents):
        nodes[parent + 1].setdefault("children", []).append(bone + 1)
    travel = nodes[1]["translation"] + 0.2 / scale * wander(rng, (3, 20)).T
    tracks += [(0 if kind.get("holder_moves") else 1, "translation", travel)]
    model = Model(*nodes, frames=20)
    model.json["skins"] = [{"joints": list(range(1, 6))}]
    if kind.get("skin"):
        attributes = model.add_triangle()["attributes"]
        attributes["JOINTS_0"] = model.add_vertices(np.full((3, 4), 2), "VEC4", 5123)
        attributes["WEIGHTS_0"] = model.add_vertices(np.eye(4)[[0, 0, 0]], "VEC4")
        model.json["nodes"].append({"name": "Skin", "mesh": 0, "skin": 0})
    return model.animate(clip, tracks) if clip is not None else model


def merged(folder, models, as_kpk=False, **options):
    sources, notes, left_out = [], Notes(), []
    for name, model in models.items():
        path = model.save(folder / f"{name}.gltf")
        reading = LibrarySource.read(path.name, read_document(path), ExportedFile(path), Notes())
        sources.append(run(reading))
    library = run(merge(sources, notes, left_out.append))
    settings = Settings(tolerance="1mm", effort="fast", **options)
    data, reports = run(compress_library(library, settings, None, notes, as_kpk))
    (folder / "library.glb").write_bytes(data)
    return folder / "library.glb", [report.name for report in reports], list(notes), left_out


def played(path, clip=0):
    """(bones, times, 4, 4)."""
    document = read_document(path)
    document.json["animations"] = [document.json["animations"][clip]]
    path.with_name("one.glb").write_bytes(as_glb(document))
    return world_matrices(path.with_name("one.glb"), SECONDS)[1:6]


KINDS = {
    "the same": {},
    "a frame as its rest pose": {"posed": True},
    "centimetres": {"scale": 0.01},
    "other axes": {"other_axes": 1, "scale": 0.01},
    "a moving armature": {"holder_moves": True, "other_axes": 1},
    "a namespace": {"names": [f"mixamorig7:{name}" for name in NAMES]},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_clip_plays_on_the_character_as_in_its_own_file(tmp_path, kind):
    models = {"clip": figure(1, **KINDS[kind]), "hero": figure(0, None, skin=True)}
    library, names, _, left_out = merged(tmp_path, models)
    assert names == ["mixamo.com"] and not left_out and "meshes" in read_document(library).json
    source, result = played(tmp_path / "clip.gltf"), played(library)
    assert np.linalg.norm((source - result)[..., 3], axis=-1).max() <= 1e-3
    # The skin follows the same turns, which only the plain file has in the character's own axes.
    plain = played(figure(1).save(tmp_path / "plain.gltf"))
    assert np.abs(plain - result)[..., :3].max() < 0.04


def test_clips_are_named_after_their_files_only_where_names_clash(tmp_path):
    both = figure(3, "Take")
    both.json["animations"] += [both.json["animations"][0] | {"name": "mixamo.com"}]
    models = {"Run": figure(0), "Jump": figure(1), "a": figure(2, "Jump"), "b": both}
    models |= {"c": figure(4, "Take"), "d": figure(5, "")}
    names = merged(tmp_path, models, target="web")[1]
    assert names == ["Run", "Jump 2", "Jump", "b Take", "b mixamo.com", "c", "d"]


@pytest.mark.parametrize(
    ("other", "why"),
    [
        ({"names": "abcde", "skin": True}, 'none of its bones, such as "a"'),
        ({"names": (*NAMES[:4], "Hoof")}, 'lacks "Hoof"'),
        ({"parents": (-1, 0, 1, 0, 2)}, '"Foot" has another parent'),
        ({"offsets": 1.2 * OFFSETS}, "of the character's size from its place"),
    ],
)
def test_a_skeleton_that_does_not_fit_is_named_and_left_out(tmp_path, other, why):
    models = {"hero": figure(1, skin=True), "odd": figure(0, **other), "run": figure(2)}
    _, names, _, [error] = merged(tmp_path, models, target="web")
    assert names == ["hero", "run"] and error.path.name == "odd.gltf" and why in error.cause


def test_without_a_skin_each_clip_keeps_its_own_bone_lengths(tmp_path):
    models = {"short": figure(0), "tall": figure(1, offsets=1.1 * OFFSETS)}
    library, _, notes, left_out = merged(tmp_path, models)
    offsets = played(tmp_path / "tall.gltf") - played(library, 1)
    assert np.linalg.norm(offsets[..., 3], axis=-1).max() <= 1e-3 and not left_out
    assert "tall.gltf: Its clips keep their own bone lengths" in notes[1]


def test_a_library_as_a_kpk(tmp_path):
    library = merged(tmp_path, {"a": figure(0), "b": figure(1)}, as_kpk=True, method="wavelet")[0]
    assert [clip.names.name for clip in read_file(library.read_bytes())] == ["a", "b"]


@pytest.mark.parametrize("target", TARGETS)
def test_without_meshes_the_bones_have_the_same_keys_and_the_file_is_valid(
    tmp_path, target, engine
):
    source = Walker(12).add_odd_animation().save(tmp_path / "a.gltf")
    options = {"target": target, "effort": "fast", "tolerance": "2mm"}
    whole, (bare, reports) = (
        compressed(source, **options)[0],
        compressed(source, meshes=False, **options),
    )
    content = read_document(bare).json
    assert not {"meshes", "materials"} & content.keys() and len(content["skins"][0]["joints"]) == 21
    for key, (_, rows, _) in tracks_of(whole).items():
        assert np.array_equal(tracks_of(bare)[key][1], rows)
    assert any('morph targets or materials move in "Odd"' in note for note in reports[0].notes)
    assert engine_check.check_all(bare, [bare])[0]["errors"] == []


def test_a_file_in_which_only_meshes_move_is_not_called_still_without_them(tmp_path):
    model = Walker(12)
    model.json["animations"] = []
    model.animate("Smile", [(21, "weights", np.array([0.0, 1]), np.array([0.0, 1]), "LINEAR")])
    with pytest.raises(FileError, match="only its meshes are animated"):
        compressed(model.save(tmp_path / "a.gltf"), meshes=False)
