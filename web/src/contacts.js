// Stored contacts, and where they want each planted point to be.

import { check } from "./errors.js";
import { clamp, countUpTo, listOf, step, sum } from "./math.js";
import { readLists } from "./numbers.js";

/** @import { Layout } from "./layout.js" */
/** @import { Reader } from "./reader.js" */

/**
 * @typedef {object} Contact The way that a site went in the source, as straight pieces.
 * @property {number[]} knots The places in the sequence at which the pieces meet.
 * @property {number[][]} way For each axis, the position at each knot.
 *
 * @typedef {ReturnType<typeof readContacts>} Contacts
 */

/** A contact fades in and out over this long. */
const EASE_SECONDS = 0.125;

/**
 * @param {Reader} reader
 * @param {Layout} layout
 * @param {number} nodeCount
 */
export function readContacts(reader, { frames, places, fps, loop }, nodeCount) {
  const samples = frames.length;
  const stride = reader.count(samples, 1);
  const rounds = reader.count(4, 1);
  const siteCount = reader.count(256, 1);
  const total = reader.count(Math.min(siteCount * samples, 2 ** 22), 1);
  const unit = step(reader.signed(300));
  const points = reader.row(siteCount, 0, 2 * nodeCount - 1);
  const limbs = reader.row(siteCount, 0, nodeCount - 1);
  const counts = reader.row(siteCount, 1, total);
  const contactCount = sum(counts);
  check(contactCount <= total, "contacts");
  const lengths = [contactCount, contactCount, total, 3 * total];
  const [gaps, morePieces, moreStrides, moves] = readLists(reader, lengths, [3]);
  reader.finish();
  check(sum(morePieces) + contactCount === total, "contacts");

  let contact = 0;
  let piece = 0;
  const sites = points.map((point, site) => {
    let strides = 0;
    const contacts = listOf(counts[site], () => {
      strides += gaps[contact];
      const knots = [places[strides * stride]];
      const way = [[0], [0], [0]];
      for (const end = piece + morePieces[contact++] + 1; piece < end; piece++) {
        strides += moreStrides[piece] + 1;
        way.forEach((row, axis) => row.push(row[row.length - 1] + moves[3 * piece + axis] * unit));
        knots.push(places[strides * stride]);
      }
      check(strides * stride < samples, "contacts");
      return { knots, way };
    });
    return { node: point >> 1, isTip: point & 1, limb: limbs[site], contacts };
  });

  const rate = (fps * Math.max(samples - 1, 1)) / (frames[samples - 1] - frames[0] || 1);
  const ease = clamp(EASE_SECONDS * rate, 2, 1000);
  return {
    rounds,
    unit,
    sites,
    ease,
    /** Goals are smoothed over so many places on each side. */
    smoothing: Math.floor(ease / 7),
    /** The last place of a clip that loops, and otherwise 0. */
    loopEnd: loop.overlap && places[samples - 1],
  };
}

/**
 * Widens a range of samples to those that its contacts need.
 * @param {Contacts} contacts
 * @param {Int32Array} places
 * @param {number} first
 * @param {number} last
 */
export function samplesNeeded({ sites, ease, smoothing }, places, first, last) {
  const low = places[first] - smoothing;
  const high = places[last] + smoothing;
  let start = low;
  let end = high;
  for (const { knots } of sites.flatMap((site) => site.contacts)) {
    const stop = knots[knots.length - 1];
    if (stop > low - ease && knots[0] < high + ease) {
      start = Math.min(start, knots[0]);
      end = Math.max(end, stop);
    }
  }
  return [countUpTo(places, start - 1), countUpTo(places, end) - 1];
}

/** @param {number} share */
function eased(share) {
  const u = clamp(share, 0, 1);
  return u * u * (3 - 2 * u);
}

/**
 * Gives where one site should be on each place, and how much that counts.
 * @param {Contacts} settings
 * @param {Contact[]} contacts
 * @param {Float64Array[]} path For each axis, where the decoded site is on each place.
 * @param {number} firstPlace The place at which the path starts.
 */
export function findGoals({ ease, smoothing, unit, loopEnd }, contacts, path, firstPlace) {
  const count = path[0].length;
  const shifts = path.map(() => new Float64Array(count));
  const planted = new Uint8Array(count);
  for (const { knots, way } of contacts) {
    const start = knots[0] - firstPlace;
    const end = knots[knots.length - 1] - firstPlace + 1;
    if (start < 0 || end > count) continue;
    planted.fill(1, start, end);
    way.forEach((row, axis) => {
      const misses = listOf(end - start, (offset) => {
        const knot = countUpTo(knots, knots[0] + offset) - 1;
        const past = knots[0] + offset - knots[knot];
        const move = past && ((row[knot + 1] - row[knot]) * past) / (knots[knot + 1] - knots[knot]);
        return row[knot] + move - path[axis][start + offset];
      });
      const mean = sum(misses) / misses.length;
      misses.forEach((miss, offset) => {
        shifts[axis][start + offset] = miss - mean;
      });
    });
  }

  // In the air, the shifts of the contacts before and after fade out and in.
  const weights = new Float64Array(count);
  const goals = path.map((row) => row.slice());
  let before = -1;
  let after = planted.indexOf(1);
  for (let place = 0; place < count; place++) {
    if (place === after) {
      before = place;
      after = planted.indexOf(1, place + 1);
    }
    const width = before < 0 || after < 0 ? ease : Math.min(after - before, ease);
    const fadingOut = before < 0 ? 0 : eased(1 - (place - before) / width);
    const fadingIn = after < 0 ? 0 : eased(1 - (after - place) / width);
    for (let axis = 0; axis < 3; axis++) {
      if (fadingOut) goals[axis][place] += fadingOut * shifts[axis][before];
      if (fadingIn) goals[axis][place] += fadingIn * shifts[axis][after];
    }
    const fromSeam = Math.min(firstPlace + place, loopEnd - firstPlace - place);
    weights[place] = (fadingOut + fadingIn) * (loopEnd ? eased(fromSeam / ease) : 1);
  }

  const smoothed = goals.map((row) =>
    row.map((goal, place) => {
      let total = 0;
      for (let near = place - smoothing; near <= place + smoothing; near++) {
        total += row[clamp(near, 0, count - 1)];
      }
      return goal + weights[place] * clamp(total / (2 * smoothing + 1) - goal, -unit, unit);
    }),
  );
  return { goals: smoothed, weights };
}
