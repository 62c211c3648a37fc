"""Finds the floor, walls and furniture in the first cloud, and takes them out of every cloud.

Planes are found by RANSAC: the objective is the number of points in a thin slab, under the
constraint that they form a wide sheet with few points just beside it, which no body does. What is
left falls into connected parts, of which one is the performer. The cameras must stand still.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..arrays import Floats, Ints, Mask
from ..motion.cloud import Cloud
from .matching import estimate_normals
from .views import size_of

SURVEY_POINTS, GUESSES, GUESS_NEIGHBOURS, REFINED_GUESSES = 4000, 200, 40, 8
MOST_PLANES = 8
SLAB = 0.01  # Of the cloud's size: half the thickness in which a plane's points are counted.
LEAST_PLANE = 0.03  # Of the points.
SHARPNESS = 0.75  # The slab must hold this share of the points in one that is three times as thick.
NARROWEST = 0.1  # Of the size: the deviation across a sheet. A standing person's is 0.07.
MARGIN = 3.5  # Deviations of a plane's noise, within which a point is taken out.
# A stray point has under this share of the usual number of points in the 27 cells around it.
STRAY_DENSITY, LEAST_STRAYS = 0.06, 0.01  # Strays are sought if the first cloud has this share.
CLEARANCE = 0.15  # Of the performer's size. A part that is nearer may be a hand.
FEWEST_POINTS = 500  # Fewer say too little about what is flat or stray.
_STRIDES = np.array([2**42, 2**21, 1])
_AROUND = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ _STRIDES


@dataclass(frozen=True, eq=False)
class Room:
    planes: Floats = field(default_factory=lambda: np.zeros((0, 5)))  # Normal, offset and margin.
    cell: float = 0.0  # The side of the cells in which points are counted. Zero keeps strays.
    origin: Floats = field(default_factory=lambda: np.zeros(3))
    furniture: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # Its cells.

    def cleared(self, cloud: Cloud) -> Cloud:
        if len(self.planes):
            heights = cloud.points @ self.planes[:, :3].T - self.planes[:, 3]
            cloud = cloud.only((np.abs(heights) > self.planes[:, 4]).all(axis=1))
        if self.cell and len(cloud):
            cells = self.cells_of(cloud.points)
            cloud = cloud.only(~_strays(cells) & ~np.isin(cells, self.furniture))
        return cloud

    def cells_of(self, points: Floats) -> Ints:
        steps = np.clip(np.floor((points - self.origin) / self.cell), -(2**19), 2**19)
        return steps.astype(np.int64) @ _STRIDES

    def describe(self) -> str:
        """What is taken out, or nothing."""
        things = []
        if len(self.planes) == 1:
            things.append("a floor or wall")
        elif len(self.planes):
            things.append(f"{len(self.planes)} floors and walls")
        if len(self.furniture):
            things.append("objects that stand apart")
        if self.cell:
            things.append("stray points")
        return ", ".join(things)


def find_room(cloud: Cloud, joints: Floats | None) -> Room:
    """`joints` (n, 3) say where the performer is. Otherwise that is the part with most points."""
    if len(cloud) < FEWEST_POINTS:
        return Room()
    room, left = Room(), cloud
    while len(room.planes) < MOST_PLANES and (plane := _find_plane(left.points)) is not None:
        more = Room(np.vstack([room.planes, plane]))
        if len(rest := more.cleared(cloud)) < FEWEST_POINTS / 5:
            break
        room, left = more, rest

    probes = left.points[:: len(left) // 500 + 1]
    reach = np.median(KDTree(left.points).query(probes, [16])[0])
    cell = max(1.5 * float(reach), 0.01 * size_of(left.points))
    room = replace(room, cell=cell, origin=np.median(left.points, axis=0))
    strays = _strays(room.cells_of(left.points))
    if len(room.planes):
        return replace(room, furniture=_furniture(room, left.points[~strays], joints))
    return room if strays.mean() >= LEAST_STRAYS else Room()


def _find_plane(points: Floats) -> Floats | None:
    points = points[np.random.default_rng(0).permutation(len(points))[:SURVEY_POINTS]]
    size = size_of(points)
    slab, seeds = SLAB * size, points[:GUESSES]
    normals = estimate_normals(points, seeds, GUESS_NEIGHBOURS)
    apart = np.abs(normals @ points.T - (normals * seeds).sum(axis=1, keepdims=True))
    inside, near = (apart < slab).sum(axis=1), (apart < 3 * slab).sum(axis=1)
    # The sharpness counts too, or a dense body would win over a sparse wall every time.
    for guess in np.argsort(-inside * (inside / near) ** 3)[:REFINED_GUESSES]:
        heights = apart[guess]
        for _ in range(4):
            members = points[np.abs(heights) < slab]
            if len(members) < max(LEAST_PLANE * len(points), GUESS_NEIGHBOURS):
                break
            variances, axes = np.linalg.eigh(np.cov(members.T))
            offset = np.median(members @ axes[:, 0])
            heights = points @ axes[:, 0] - offset
        else:
            beside = np.abs(heights[np.abs(heights) < 3 * slab])
            if (beside < slab).mean() > SHARPNESS and variances[1] > (NARROWEST * size) ** 2:
                noise = 1.48 * np.median(beside)  # The deviation, if the noise is normal.
                return np.array([*axes[:, 0], offset, max(MARGIN * noise, 0.1 * slab)])
    return None


def _neighbours(cells: Ints) -> tuple[Ints, Mask]:
    """(27, cells) twice: where each neighbour is among the sorted `cells`, and whether it is."""
    wanted = cells + _AROUND[:, None]
    places = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
    return places, cells[places] == wanted


def _strays(cells: Ints) -> Mask:
    cells, owners, counts = np.unique(cells, return_inverse=True, return_counts=True)
    places, found = _neighbours(cells)
    around = (counts[places] * found).sum(axis=0)[owners]
    return around < STRAY_DENSITY * np.median(around)


def _furniture(room: Room, points: Floats, joints: Floats | None) -> Ints:
    """The cells in and around each connected part that is clear of the performer."""
    cells, owners = np.unique(room.cells_of(points), return_inverse=True)
    places, found = _neighbours(cells)
    edges = np.nonzero(found)[1], places[found]
    graph = coo_array((np.ones(found.sum(), bool), edges), shape=(len(cells),) * 2)
    parts = connected_components(graph, directed=False)[1][owners]
    votes = parts if joints is None else parts[KDTree(points).query(joints)[1]]
    performer = points[parts == np.bincount(votes).argmax()]
    apart = KDTree(performer).query(points, distance_upper_bound=CLEARANCE * size_of(performer))[0]
    clear = ~np.isin(parts, parts[np.isfinite(apart)])
    return np.unique(np.unique(cells[owners[clear]]) + _AROUND[:, None])
