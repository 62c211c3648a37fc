"""Chooses the contacts to store: those on which compression made a foot slide."""

from dataclasses import replace

import numpy as np

from ..arrays import corners, norms, runs
from ..kpk.foot_cleanup import (
    MOST_LIMB_CHANNELS,
    MOST_LIMB_SITES,
    MOST_SITES,
    Contact,
    StoredContacts,
    limb_channels,
    put_back,
)
from ..kpk.layout import Layout
from ..kpk.steps import nearest_exponents, step_sizes
from ..measure.foot_contacts import FootContacts
from ..motion.clip import Clip, nearest

# How closely the source's own movement is stored, in units of how far the decoded feet wander
# from it while planted, as a root mean square.
PATH_ERROR, STEP = 2.0, 1.3
MIN_ADDED = 0.02  # Of the slide. Less is not worth any bytes.
CHECKS, MAX_LEFT = 3, 0.15  # More contacts are stored while over this share of the slide is left.
FINEST = 1e-4  # Of the rig's size. A smaller wander shows nowhere.
ONE_ROUND = 0.004  # Of the rig's size. Up to this wander, one linear step puts a foot back.


def choose_contacts(
    foot_contacts: FootContacts, layout: Layout, decoded: Clip, check: bool
) -> bytes:
    """Empty where nothing slides. `decoded` has had no clean-up. `check` tries the result out."""
    samples = nearest(layout.times, foot_contacts.times)
    stride = max(int(np.median(np.diff(samples))), 1)
    paths = foot_contacts.paths_in(decoded)
    slides, errors = foot_contacts.steps(paths), paths - foot_contacts.paths
    added = slides - foot_contacts.steps(foot_contacts.paths)
    spans = [(site, *run) for site, row in enumerate(foot_contacts.planted) for run in runs(row)]
    wanders = [errors[:, s, a:b] - errors[:, s, a:b].mean(axis=1)[:, None] for s, a, b in spans]
    wander = max(
        float(np.sqrt((norms(np.hstack(wanders)) ** 2).mean())), FINEST * foot_contacts.size
    )
    exponent = int(nearest_exponents(STEP * wander))

    usable, step = _usable_sites(foot_contacts, layout, decoded), step_sizes(exponent)
    candidates = []
    for site, start, end in spans:
        own = slice(start, end - 1)
        if not usable[site] or added[site, own].sum() <= 0:
            continue
        looks = start + corners(
            foot_contacts.times[start:end],
            foot_contacts.paths[:, site, start:end],
            PATH_ERROR * wander,
        )
        knots, first = np.unique(samples[looks] // stride, return_index=True)
        way = foot_contacts.paths[:, site, looks[first]].T
        moves = np.diff(np.rint((way - way[0]) / step).astype(np.int64), axis=0)
        stored = step * norms(np.delete(moves.T, foot_contacts.up, axis=0).astype(float)).sum()
        if len(moves):
            worth = added[site, own].sum() / (len(moves) + 1)
            candidates.append((worth, slides[site, own].sum() - stored, (site, knots, moves)))
    needs = np.maximum(added.sum(axis=1), 0)
    if not candidates or needs.sum() < MIN_ADDED * slides.sum():
        return b""

    # The worst for their bytes first, until each site slides about as little as in the source.
    candidates.sort(key=lambda each: -each[0])
    rounds = 1 if wander < ONE_ROUND * foot_contacts.size else 2
    left, chosen = needs.copy(), set[int]()
    for _ in range(CHECKS):
        for number, (_, removed, (site, _, _)) in enumerate(candidates):
            if number not in chosen and left[site] > 0:
                left[site] -= removed
                chosen.add(number)
        if not chosen:
            return b""
        found = sorted((candidates[n][2] for n in chosen), key=lambda c: (c[0], c[1][0]))
        sites, numbers = np.unique([site for site, _, _ in found], return_inverse=True)
        contacts = [Contact(int(n), *rest) for n, (_, *rest) in zip(numbers, found, strict=True)]
        nodes, tips, limbs = (
            foot_contacts.nodes[sites],
            foot_contacts.tips[sites],
            foot_contacts.limbs[sites],
        )
        stored_contacts = StoredContacts(stride, exponent, rounds, nodes, tips, limbs, contacts)
        if not check or len(chosen) == len(candidates):
            break
        cleaned = replace(decoded, values=decoded.values.copy(), curves=None)
        put_back(stored_contacts, layout, cleaned, 0)
        left = (foot_contacts.steps(foot_contacts.paths_in(cleaned)) - slides + added).sum(axis=1)
        if np.maximum(left, 0).sum() < MAX_LEFT * needs.sum():
            break
    return stored_contacts.to_bytes()


def _usable_sites(foot_contacts: FootContacts, layout: Layout, clip: Clip) -> list[bool]:
    """Within the format's limits, and with a rotation that can move them."""
    usable, taken = list[bool](), dict[int, list[int]]()
    for node, top in zip(foot_contacts.nodes.tolist(), foot_contacts.limbs.tolist(), strict=True):
        others = taken.setdefault(top, [])
        own, all_ = (
            limb_channels(clip, layout, top, np.array(n)) for n in ([node], [*others, node])
        )
        room = sum(usable) < MOST_SITES and len(others) < MOST_LIMB_SITES
        usable.append(room and len(own) > 0 and len(all_) <= MOST_LIMB_CHANNELS)
        others += [node] * usable[-1]
    return usable
