// The parts of a layout that change samples after the blocks are decoded. Each function takes a
// clip that starts at sample `first` of the stored one, and changes it in place.

import { check } from "./errors.js";
import { listOf, powerOfTwo, round, countUpTo } from "./math.js";
import { readLists } from "./numbers.js";
import {
  AXIS_ANGLE,
  componentCount,
  EULER_ORDERS,
  fromQuaternion,
  QUATERNION,
  toQuaternion,
  VECTOR,
} from "./rotations.js";

/** @import { Clip } from "../types/index.js" */
/** @import { Reader } from "./reader.js" */

const MAX_ENTRIES = 2 ** 22;

/**
 * Turns the rotations that are coded in another form back into their nodes' own modes.
 * @param {Reader} reader
 * @param {Clip} clip
 * @param {number} first
 */
export function restoreRotations(reader, clip, first) {
  const { nodes } = clip.skeleton;
  /** @type {Float64Array[][]} */
  const rowsOf = nodes.map(() => []);
  clip.channels.forEach(({ node, property, index }, channel) => {
    if (property === "rotation") rowsOf[node][index] = clip.values[channel];
  });
  reader.take(nodes.length).forEach((number, node) => {
    if (!number) return;
    const form = [VECTOR, ...EULER_ORDERS][number - 1];
    const { mode } = nodes[node];
    const rows = rowsOf[node];
    check(form && rows.filter(Boolean).length === componentCount(mode), "rotation form");
    restoreRotation(rows, form, mode, readSpellings(reader), first);
  });
  reader.finish();
}

/**
 * Gives the samples on which a node's spelling changes, and from each on, the twin flag and the
 * half turns that its angles lie nearest to.
 * @param {Reader} reader
 */
function readSpellings(reader) {
  const starts = [0];
  const spellings = [{ twin: 0, halfTurns: [0, 0, 0] }];
  for (let index = 0, count = reader.count(MAX_ENTRIES); index < count; index++) {
    const gapAndFlip = reader.count(2 ** 23);
    starts.push(starts[index] + (gapAndFlip >> 1));
    spellings.push({
      twin: spellings[index].twin ^ (gapAndFlip & 1),
      halfTurns: spellings[index].halfTurns.map((turns) => turns + reader.signed(2 ** 19)),
    });
  }
  return { starts, spellings };
}

/**
 * @param {Float64Array[]} rows The samples of each component.
 * @param {string} form
 * @param {string} mode
 * @param {ReturnType<typeof readSpellings>} changes
 * @param {number} first
 */
function restoreRotation(rows, form, mode, { starts, spellings }, first) {
  const angleCount = { [QUATERNION]: 0, [AXIS_ANGLE]: 1 }[mode] ?? 3;
  const numbers = new Float64Array(4);
  let spelling = countUpTo(starts, first) - 1;
  for (let sample = 0; sample < rows[0].length; sample++) {
    while (spelling + 1 < starts.length && starts[spelling + 1] <= first + sample) spelling++;
    const { twin, halfTurns } = spellings[spelling];
    for (let index = 0; index < 3; index++) numbers[index] = rows[index][sample];
    toQuaternion(form, numbers, numbers);
    fromQuaternion(mode, numbers, twin);
    for (let index = 0; index < rows.length; index++) {
      let value = numbers[index];
      if (index < angleCount) {
        value += 2 * Math.PI * round((Math.PI * halfTurns[index] - value) / (2 * Math.PI));
      }
      rows[index][sample] = value;
    }
  }
}

/**
 * Adds the corrections, each to one channel on the samples of one place.
 * @param {Reader} reader
 * @param {Clip} clip
 * @param {Int32Array} places The place of each of the clip's samples.
 */
export function applyCorrections(reader, clip, places) {
  const count = reader.count(Math.min(MAX_ENTRIES, 8 * reader.left), 1);
  const largest = reader.signed(150);
  const lengths = listOf(4, () => count);
  const [gaps, channelSteps, finer, numbers] = readLists(reader, lengths, [3]);
  reader.finish();

  let place = 0;
  let channel = 0;
  let amount = 0;
  gaps.forEach((gap, index) => {
    place += gap;
    channel = channelSteps[index] + (gap ? 0 : channel);
    check(channel < clip.values.length && finer[index] <= largest + 150, "correction");
    amount += numbers[index] * powerOfTwo(largest - finer[index]);
    const nextIsSame = gaps[index + 1] === 0 && channelSteps[index + 1] === 0;
    if (nextIsSame) return;
    for (let sample = countUpTo(places, place - 1); places[sample] === place; sample++) {
      clip.values[channel][sample] += amount;
    }
    amount = 0;
  });
}

/**
 * Sets the stretches on which a channel has one exact value, or moves in steps.
 * @param {Reader} reader
 * @param {Clip} clip
 * @param {number} first
 */
export function applyFlats(reader, clip, first) {
  let channel = 0;
  let end = 0;
  for (let left = reader.count(); left > 0; left--) {
    const flags = reader.count(8 * (clip.values.length - channel) - 1);
    const kind = (flags >> 1) & 3;
    channel += flags >> 3;
    const start = (flags >> 3 ? 0 : end) + reader.count();
    end = start + reader.count();
    const from = Math.max(start - first, 0);
    const to = Math.max(end - first, 0);
    if (kind) clip.values[channel].fill(kind === 3 ? reader.f32() : kind - 1, from, to);
    if (flags & 1) (clip.steps[channel] ??= new Uint8Array(clip.frames.length)).fill(1, from, to);
  }
  reader.finish();
}
