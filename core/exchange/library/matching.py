"""Plays one file's tracks on another file's skeleton, whose bones have the same names.

Every joint stays exactly where its own file has it in the world. The two files may differ in the
nodes above and between their bones, in units, and in their bones' axes. For each matched node there
is a constant *correction*, such that the library's world matrix is the file's times that. It only
turns and scales evenly, so keys are converted one by one and still blend as they did.
"""

import re
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ...arrays import Floats, Mask
from ...errors import FileError
from ...formats.gltf.animations import Animation
from ...formats.gltf.scene import DEFAULTS, composed, decomposed
from ...formats.gltf.tracks import LINEAR, Track, single, unit
from ...listing import some
from .source import LibrarySource

# How far a bone may be from where the library has it in its parent, as a share of the character's
# size. A skin stretches by as much, while a bare skeleton only has to be of the same kind.
MAX_MISFIT_WITH_SKIN = 0.02
MAX_MISFIT = 0.15
SAME_PLACE = 1e-3  # A smaller misfit is rounding.
SAME_VALUE = 1e-6  # A converted value this near to the library's default needs no track.
_NAMESPACE = re.compile(r".*:|^mixamorig\d*_?")


def bone_name(name: str) -> str:
    """Return the name without a namespace, which Mixamo and Maya change from file to file."""
    return _NAMESPACE.sub("", name) or name


class Retargeting:
    """Nodes are numbered as in the scenes' skeletons. *Ours* are the library's."""

    def __init__(self, source: LibrarySource, base: LibrarySource) -> None:
        """Match the `source` to the `base` of the library, or say why not in a FileError."""
        self._source = source
        self._base = base
        self.pairs = self._pairs_by_name()  # Our node for each of the source's that has one.
        holders = self._pair_holders()
        self._check_hierarchy()
        self.corrections = self._corrections(holders)  # (4, 4) by the source's node

    def _misfit(self, why: str) -> FileError:
        cause = f"its skeleton does not fit that of {self._base.name}: {why}"
        return FileError(self._source.document.path, cause)

    def _names(self, nodes: list[int]) -> str:
        return some([f'"{self._source.scene.skeleton.names[node]}"' for node in nodes])

    def _pairs_by_name(self) -> dict[int, int]:
        """Pair the bones and the moving props, by their whole names first."""
        source, base = self._source, self._base
        names, our_names = source.scene.skeleton.names, base.scene.skeleton.names
        is_prop = source.moving & ~source.scene.skeleton.moved_by[source.bones].any(axis=0)
        pairs: dict[int, int] = {}
        for spelling in (str, bone_name):
            free: dict[str, list[int]] = {}
            for ours in np.argsort(~base.bones[1:], kind="stable") + 1:
                if ours not in pairs.values():
                    free.setdefault(spelling(our_names[ours]), []).append(int(ours))
            for node in np.flatnonzero(source.bones | is_prop).tolist():
                if node not in pairs and (found := free.get(spelling(names[node]))):
                    pairs[node] = found.pop(0)
        wanted = np.flatnonzero(source.bones if source.bones.any() else is_prop).tolist()
        if wanted and pairs.keys().isdisjoint(wanted):
            raise self._misfit(f"that has none of its bones, such as {self._names(wanted[:1])}")
        return pairs

    def _pair_holders(self) -> list[int]:
        """Pair the moving nodes above all the bones, such as an armature, by their places."""
        source, base = self._source, self._base
        bones = [node for node in self.pairs if source.bones[node]]
        theirs = _above_all(source, bones)
        ours = _above_all(base, [self.pairs[node] for node in bones])
        moving = [node for node in theirs if source.moving[node]]
        holders = dict(zip(moving, ours, strict=False))
        self.pairs |= holders
        return list(holders)

    def _check_hierarchy(self) -> None:
        source, base = self._source, self._base
        paired = np.isin(np.arange(len(source.bones)), list(self.pairs))
        needed = source.bones | source.scene.skeleton.moved_by[paired].any(axis=0)
        if lacking := np.flatnonzero(source.moving & ~paired & needed).tolist():
            raise self._misfit(f"that lacks {self._names(lacking)}")
        if lacking := np.flatnonzero(source.moving & ~paired).tolist():
            self._source.notes.add(f"Left out, as the library lacks them: {self._names(lacking)}")

        # For each paired node, the nearest one above it, in either file. The scenes are a pair too.
        our_paired = np.isin(np.arange(len(base.bones)), list(self.pairs.values()))
        self._above = {node: _nearest_above(source, node, paired) for node in self.pairs}
        for node, ours in self.pairs.items():
            if self.pairs.get(self._above[node], 0) != _nearest_above(base, ours, our_paired):
                raise self._misfit(f"{self._names([node])} has another parent there")

    def _corrections(self, holders: list[int]) -> dict[int, Floats]:
        """Take the files to share their bones' axes or their rest pose, whichever fits better.

        A file without meshes often has some frame as its rest pose, and then only the axes help.
        """
        scene, our_scene = self._source.scene, self._base.scene
        units = our_scene.unit / scene.unit
        by_axes = {0: np.diag([units, units, units, 1.0])}
        by_rest = dict(by_axes)
        for node, ours in self.pairs.items():
            scale = units * our_scene.scales[ours] / scene.scales[node]
            by_axes[node] = np.diag([scale, scale, scale, 1.0])
            turn = _turn_of(scene.world[node]).inv() * _turn_of(our_scene.world[ours])
            by_rest[node] = by_axes[node].copy()
            if self._source.bones[node] or node in holders:
                by_rest[node][:3, :3] = scale * turn.as_matrix()
        by_axes |= {node: by_rest[node] for node in holders}

        rest_misfit, axes_misfit = (self._largest_misfit(each) for each in (by_rest, by_axes))
        same_rest = rest_misfit[0] < max(axes_misfit[0], SAME_PLACE)
        share, node = rest_misfit if same_rest else axes_misfit
        off = f"{self._names([node])} lies {share:.1%} of the character's size from its place there"
        if share > (MAX_MISFIT_WITH_SKIN if self._base.has_skin else MAX_MISFIT):
            raise self._misfit(off)
        if share > SAME_PLACE:
            self._source.notes.add(
                f"Its clips keep their own bone lengths, unlike {self._base.name}: {off}"
            )
        return by_rest if same_rest else by_axes

    def _largest_misfit(self, corrections: dict[int, Floats]) -> tuple[float, int]:
        """Return by what share of the size a fixed joint is most out of place, and that joint."""
        source, scene, our_scene = self._source, self._source.scene, self._base.scene
        misfits = [(0.0, 0)]
        for node, ours in self.pairs.items():
            above = self._above[node]
            if source.bones[node] and source.bones[above] and not source.travelling[node]:
                theirs = _place_in(scene.world[above] @ corrections[above], scene.world[node])
                our_above = self.pairs[above]
                offset = theirs - _place_in(our_scene.world[our_above], our_scene.world[ours])
                distance = np.linalg.norm(offset) * our_scene.scales[our_above]
                misfits.append((float(distance / self._base.size), node))
        return max(misfits)

    def tracks(self, animation: Animation) -> list[Track]:
        """Return the animation on the library's nodes. What rests elsewhere there gets a track."""
        scene, base = self._source.scene, self._base
        own = {(int(scene.numbers[t.node]), t.path): t for t in animation.played}
        times = np.concatenate([track.times for track in animation.played])
        ends = np.unique([times.min(), times.max()])

        def track_of(node: int, path: str) -> Track:
            still = self._source.rest[path][node][:, None].repeat(len(ends), axis=1)
            return own.get((node, path)) or Track(-1, path, LINEAR, ends, still)

        def local(node: int) -> Floats:
            return composed(*(track_of(node, path).values[:, 0] for path in DEFAULTS))

        found = []
        for node, ours in self.pairs.items():
            # From the space of the source's parent to that of ours.
            between = np.linalg.inv(self.corrections[self._above[node]])
            for link in _links(self._source, node, self._above[node]):
                between = between @ local(link)
            for link in _links(base, ours, self.pairs.get(self._above[node], 0)):
                between = (
                    np.linalg.pinv(composed(*(base.rest[p][link] for p in DEFAULTS))) @ between
                )
            for path in DEFAULTS:
                track = self._converted(node, track_of(node, path), between)
                if (node, path) in own or not _holds(track, base.rest[path][ours]):
                    found.append(replace(track, node=base.gltf_node(ours)))
        return found + self._morph_tracks(animation)

    def _converted(self, node: int, track: Track, before: Floats) -> Track:
        """Return the track of `before` times the node's own matrix times its correction."""
        place, turn, scale = decomposed(before)
        _, own_turn, own_scale = decomposed(self.corrections[node])
        if np.ptp(scale) > SAME_PLACE * np.abs(scale).max():
            raise self._misfit(f"a node above {self._names([node])} is scaled unevenly")
        origin: Floats = np.zeros(len(track.values))
        if track.path == "translation":
            matrix, origin = before[:3, :3], place
        elif track.path == "rotation":
            matrix = _product_matrix(turn, 1) @ _product_matrix(own_turn, -1)
        else:
            # An uneven scale can follow its axes only if they take each other's places.
            axes = np.square(Rotation.from_quat(own_turn).as_matrix().T)
            is_even = np.ptp(track.values, axis=0).max() <= SAME_PLACE * np.abs(track.values).max()
            if not is_even and axes.max(axis=1).min() < 1 - SAME_PLACE**2:
                raise self._misfit(f"{self._names([node])} is scaled unevenly, along other axes")
            matrix = axes * scale.mean() * own_scale.mean()
        slopes = None if track.slopes is None else single(matrix @ track.slopes)
        values = matrix @ track.values + origin[:, None]
        return replace(track, values=single(values), slopes=slopes)

    def _morph_tracks(self, animation: Animation) -> list[Track]:
        """Return the weights of the meshes that the library has too, with the same targets."""
        found = []
        for track in animation.played:
            if track.path != "weights":
                continue
            mesh = self._source.morphed_meshes.get(track.node)
            nodes = [n for n, ours in self._base.morphed_meshes.items() if ours == mesh]
            if mesh and nodes and len(track.values) == len(mesh.targets):
                found.append(replace(track, node=nodes[0]))
            elif track.values.any():
                name = self._names([self._source.scene.numbers[track.node]])
                self._source.notes.add(
                    f"Left out, as the library lacks them: the morph targets of {name}"
                )
        return found


def _above_all(file: LibrarySource, nodes: list[int]) -> list[int]:
    """Return the other nodes from which all these hang, from the lowest up, without the scene."""
    above = file.scene.skeleton.moved_by[nodes].all(axis=0) & bool(nodes)
    above[[0, *nodes]] = False
    return np.flatnonzero(above)[::-1].tolist()


def _nearest_above(file: LibrarySource, node: int, chosen: Mask) -> int:
    above = np.flatnonzero(file.scene.skeleton.moved_by[node, :node] & chosen[:node])
    return int(above.max(initial=0))


def _links(file: LibrarySource, node: int, above: int) -> list[int]:
    """Return the nodes between the two, from the top down."""
    ancestors = np.flatnonzero(file.scene.skeleton.moved_by[node, :node])
    return ancestors[ancestors > above].tolist()


def _turn_of(matrix: Floats) -> Rotation:
    return Rotation.from_quat(decomposed(matrix)[1])


def _place_in(space: Floats, matrix: Floats) -> Floats:
    return np.linalg.pinv(space[:3, :3]) @ (matrix[:3, 3] - space[:3, 3])


def _product_matrix(quaternion: Floats, side: int) -> Floats:
    """Return the matrix that multiplies by a quaternion: from the left for 1, the right for -1."""
    x, y, z, w = quaternion
    cross = side * np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    vector = quaternion[:3, None]
    return w * np.eye(4) + np.block([[cross, vector], [-vector.T, np.zeros((1, 1))]])


def _holds(track: Track, value: Floats) -> bool:
    """Return whether a constant track has this value."""
    own = track.values[:, 0]
    if track.path == "rotation":
        value = unit(value) * np.sign(value @ own)
    return bool(np.abs(own - value).max() <= SAME_VALUE * np.abs(value).max())
