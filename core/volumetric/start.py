"""What is done on the first cloud alone: find the room, find or check the pose, make the body."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import KinepackError
from ..jobs import Job
from ..measure.foot_contacts import limb_tops
from ..motion.clip import Clip
from ..motion.cloud import Cloud
from .body import body_of_capsules
from .human import fit_human
from .limbs import Limb, find_limbs, unit
from .links import Links, estimate_links
from .matching import nearest
from .puppet import Pose, Puppet
from .room import Room, find_room
from .tracker import Tracker
from .views import DepthMaps, camera_direction, size_of

FEWEST_POINTS, SURVEY_POINTS = 30, 6000
LEAST_LINKED = 0.5  # Of the bones' length. A scan of the upper body alone has about that much.
HEIGHTS = (0.5, 2.6)  # Metres. A performer outside these was probably given in other units.
# The rest are shares of the performer's size, or of the points.
WRONG_LIMB, LEAST_EXPLAINED = 0.12, 0.012  # How far off it is, and what moving it must explain.
THICKEST_HEAD, THINNEST_LIMB = 0.07, 0.02  # Radii.
OUTSIDE = 0.035  # A joint this far into empty space is not in the body.
BEYOND, MOST_BEYOND = 0.05, 0.04  # A point this far outside all links, and how many may be.
ADVICE = "check its pose, place, axes and units"


@dataclass(frozen=True)
class TrackOptions:
    """What is known of the clouds. A given skeleton brings its own rate and unit."""

    keep_room: bool = False
    up: str | None = None  # "Y" or "Z". By default, the one along which the performer is longer.
    fps: float = 30.0
    metres_per_unit: float = 1.0


@dataclass(frozen=True, eq=False)
class Start:
    room: Room
    cloud: Cloud  # The first one, without the room.
    tracker: Tracker
    notes: list[str]


def check_count(cloud: Cloud, what: str) -> None:
    if len(cloud) < FEWEST_POINTS:
        raise KinepackError(f"{what} has {len(cloud)} points, and {FEWEST_POINTS} are needed")


def room_of(
    cloud: Cloud, joints: Floats | None, options: TrackOptions
) -> tuple[Room, Cloud, list[str]]:
    """The room in the first cloud, that cloud without it, and a note if there is one."""
    check_count(cloud, "the first cloud")
    room = Room() if options.keep_room else find_room(cloud, joints)
    cleared, notes = room.cleared(cloud), []
    check_count(cleared, "the first cloud, without its floor and walls,")
    if room.describe():
        share = 1 - len(cleared) / len(cloud)
        notes.append(f"Taken out, with {share:.0%} of the first cloud's points: {room.describe()}")
    return room, cleared, notes


def start_on(
    cloud: Cloud, first_pose: Clip | None, options: TrackOptions, global_fit: bool = True
) -> Job[Start]:
    puppet = None if first_pose is None else Puppet(first_pose)
    room, cloud, notes = room_of(cloud, None if puppet is None else puppet.first.heads, options)
    yield None
    survey = cloud.only(np.random.default_rng(0).permutation(len(cloud))[:SURVEY_POINTS])
    size = size_of(cloud.points)
    camera = camera_direction(survey.points, size)
    if puppet is None:
        extents = np.ptp(survey.points, axis=0)
        up = options.up or ("Z" if extents[2] > extents[1] else "Y")
        clip = yield from fit_human(survey, camera, up, options.fps)
        puppet = Puppet(replace(clip, metres_per_unit=options.metres_per_unit))
        advice = "start on a frame where the performer stands, or give a skeleton"
        if not HEIGHTS[0] < size * options.metres_per_unit < HEIGHTS[1]:
            metres = size * options.metres_per_unit
            notes.append(f"The performer is {metres:,.2f} m tall; check the scale")
    else:
        puppet, more = _with_limbs_moved(puppet, survey, camera, size)
        notes, advice = notes + more, ADVICE
    yield None
    try:
        tracker = Tracker.of_cloud(puppet, cloud, camera, global_fit)
    except KinepackError as error:
        if first_pose is None:
            raise KinepackError(f"no person was found in the first cloud; {advice}") from error
        raise
    if faults := _faults(tracker, survey.points):
        notes.append(f"The skeleton fits the first cloud poorly: {', '.join(faults)}; {advice}")
    return Start(room, cloud, tracker, notes)


def _outside(links: Links, pose: Pose, points: Floats) -> Floats:
    """(points,): how far each is outside all links."""
    return (links.distances(pose, points) - links.radii).min(axis=1)


def _plain_links(puppet: Puppet, cloud: Cloud, limbs: list[Limb], size: float) -> Links:
    """Links that do not make up for a wrong pose, as a head or a collarbone does that swells over
    a raised arm."""
    links = estimate_links(puppet, cloud.points, None, False, size, limbs)
    last = ~np.isin(links.nodes, puppet.parents)
    given = unit(puppet.tails[links.nodes])
    along = np.maximum((links.tails * given).sum(axis=1, keepdims=True), THINNEST_LIMB * size)
    beside_trunk = last | (limb_tops(puppet.clip.skeleton)[links.nodes] >= 0)
    radii = np.where(beside_trunk, np.minimum(links.radii, THICKEST_HEAD * size), links.radii)
    for limb in limbs:
        radii = np.maximum(radii, THINNEST_LIMB * size * limb.straight[links.nodes])
    return Links(links.nodes, np.where(last[:, None], along * given, links.tails), radii)


def _with_limbs_moved(
    puppet: Puppet, cloud: Cloud, camera: Floats | None, size: float
) -> tuple[Puppet, list[str]]:
    """A limb that was posed far from its points is moved to them. All else stays as given."""
    limbs = find_limbs(puppet, size)
    links = _plain_links(puppet, cloud, limbs, size)
    body = replace(body_of_capsules(links, size, np.ones(len(links), bool)), camera=camera)
    tracker = Tracker(puppet, body, size)
    tracker.settle(Cloud(cloud.points))

    def unexplained(pose: Pose) -> float:
        return float(np.clip(_outside(links, pose, cloud.points) / (BEYOND * size), 0, 1).mean())

    pose, maps, notes = puppet.first, DepthMaps(cloud.points, camera, size), []
    for limb in limbs:
        found = tracker.pose.heads[limb.joints]
        apart = np.linalg.norm(found - pose.heads[limb.joints], axis=1)[1:].max()
        found[0] = pose.heads[limb.joints[0]]
        # One camera hardly sees a bend away from it, so the straight limb is tried too.
        ways = np.diff(found, axis=0), found[[2, 2]] - found[0]
        moved = min((limb.aimed(puppet, pose, unit(w), pose.local) for w in ways), key=unexplained)
        # A limb that lies against the body explains little, but is better than one in the air.
        in_the_air = _in_the_air(limb, pose, maps, cloud.points, size)
        least = LEAST_EXPLAINED / 4 if in_the_air else LEAST_EXPLAINED
        if apart > WRONG_LIMB * size and unexplained(moved) < unexplained(pose) - least:
            pose, centimetres = moved, 100 * apart * puppet.clip.metres_per_unit
            notes.append(
                f"The limb {_name(puppet, limb)} was posed {centimetres:.0f} cm from its points in "
                "the first cloud, and was moved to them"
            )
    return (Puppet(puppet.as_still(pose)) if notes else puppet), notes


def _in_the_air(limb: Limb, pose: Pose, maps: DepthMaps, points: Floats, size: float) -> bool:
    """Of its elbow or wrist. That must be far from every point too, as depth maps have holes."""
    joints = pose.heads[limb.joints[1:]]
    empty = np.linalg.norm(maps.look(joints)[0], axis=1)
    return bool(np.minimum(empty, nearest(points, joints)[1]).max() > OUTSIDE * size)


def _name(puppet: Puppet, limb: Limb) -> str:
    return f'"{puppet.clip.skeleton.names[limb.joints[0]]}"'


def _faults(tracker: Tracker, points: Floats) -> list[str]:
    puppet, links, size, faults = tracker.puppet, tracker.body.links, tracker.size, []
    if (share := links.share_of(puppet)) < LEAST_LINKED:
        return [f"only {share:.0%} of it lies in the cloud"]
    maps = DepthMaps(points, tracker.body.camera, size)
    astray = [limb for limb in tracker.limbs if _in_the_air(limb, puppet.first, maps, points, size)]
    if astray:
        names = " and ".join(_name(puppet, limb) for limb in astray)
        faults.append(f"it leaves the points at {names}")
    beyond = _outside(links, puppet.first, points) > BEYOND * size
    if beyond.mean() > MOST_BEYOND:
        link = np.bincount(links.distances(puppet.first, points[beyond]).argmin(axis=1)).argmax()
        name = puppet.clip.skeleton.names[links.nodes[link]]
        faults.append(
            f'{beyond.mean():.0%} of the points are far from every bone, most by "{name}"'
        )
    return faults
