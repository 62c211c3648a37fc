// Curves of keys, as they are stored and as Blender plays them.

import { check, checkSize } from "./errors.js";
import { countUpTo, floatBeside, isRising, listOf, sum } from "./math.js";
import { readLists } from "./numbers.js";

/** @import { Reader } from "./reader.js" */

/**
 * @typedef {object} Curve The frames and values of its keys, and those of their handles.
 * @property {number[]} frames
 * @property {number[]} values
 * @property {number[]} leftFrames
 * @property {number[]} leftValues
 * @property {number[]} rightFrames
 * @property {number[]} rightValues
 * @property {number[]} interpolations
 * @property {number} extrapolates
 */

/**
 * @typedef {(frames: Float64Array) => { values: Float64Array, steps?: Uint8Array }} KeyedChannel
 *   Plays a curve of keys on some frames.
 */

const CONSTANT = 0;
const BEZIER = 2;
/** A frame this close to a key is on it. */
const ON_KEY = 1e-4;
/** The ways in which the handles of a curve are guessed. */
const [ALIGNED, STRICT, APPROXIMATE, ON_KEYS] = [0, 1, 2, 3];

/**
 * Reads a channel that the layout holds as keys.
 * @param {Reader} reader
 */
export function readCurve(reader) {
  const count = reader.count(2e6, 1);
  const extrapolates = reader.count(1);
  const interpolations = [...reader.take(count)];
  const rows = listOf(interpolations.includes(BEZIER) ? 6 : 2, () =>
    listOf(count, () => reader.f32()),
  );
  return makeCurve(rows, interpolations, extrapolates);
}

/**
 * @param {number[][]} rows The frames and values of the keys, the left and the right handles.
 * @param {number[]} interpolations
 * @param {number} extrapolates
 * @returns {KeyedChannel}
 */
function makeCurve(rows, interpolations, extrapolates) {
  const [frames, values, leftFrames, leftValues, rightFrames, rightValues] = rows;
  check(isRising(frames) && interpolations.every((kind) => kind <= BEZIER), "keys");

  const curve = {
    frames,
    values,
    leftFrames,
    leftValues,
    rightFrames,
    rightValues,
    interpolations,
    extrapolates,
  };
  return (sampleFrames) => playCurve(curve, sampleFrames);
}

/**
 * Reads the part that replaces every channel with a curve.
 * @param {Reader} reader
 * @param {Float64Array} sampleFrames
 * @param {number} channels
 * @param {number} maxValues
 */
export function readCurves(reader, sampleFrames, channels, maxValues) {
  const total = reader.count(2 * channels * (sampleFrames.length + 8), channels);
  checkSize(8 * total, maxValues);
  const lengths = listOf(11, (list) => (list < 3 ? channels : total));
  const [moreKeys, styles, extrapolations, runs, kinds, frameMisses, valueMisses, ...handleMisses] =
    readLists(reader, lengths, [5, 6, 7, 8, 9, 10]);
  reader.finish();
  check(sum(moreKeys) + channels === total, "keys");

  /** @type {number[]} */
  const frames = [];
  /** @type {number[]} */
  const values = [];
  for (const more of moreKeys) {
    let sample = 0;
    for (let key = frames.length, last = key + more; key <= last; key++) {
      sample += runs[key];
      check(sample < sampleFrames.length, "keys");
      frames.push(floatBeside(sampleFrames[sample], frameMisses[key]));
      values.push(floatBeside(values[key - 1] ?? 0, valueMisses[key]));
    }
  }
  let end = 0;
  return styles.map((style, channel) => {
    check(style <= ON_KEYS, "keys");
    const start = end;
    end += moreKeys[channel] + 1;
    const handles = decodeHandles(frames, values, start, end, style, handleMisses);
    const rows = [frames.slice(start, end), values.slice(start, end), ...handles];
    return makeCurve(rows, kinds.slice(start, end), extrapolations[channel]);
  });
}

/**
 * Gives the frames and values of one channel's left handles, and then those of its right ones.
 * @param {number[]} frames Of the keys of all channels.
 * @param {number[]} values
 * @param {number} start The channel's first key.
 * @param {number} end The next channel's first key.
 * @param {number} style
 * @param {number[][]} misses
 */
function decodeHandles(frames, values, start, end, style, misses) {
  /** @type {number[][]} */
  const rows = [[], [], [], []];
  for (let key = start; key < end; key++) {
    const frame = frames[key];
    const value = values[key];
    // An end key takes the step on its other side. For a lone key, those lead to other channels.
    const before = key === start ? key + 1 : key;
    const after = key === end - 1 ? key : key + 1;
    const backRun = stepTo(frames, before);
    const outRun = stepTo(frames, after);
    const run = (backRun + outRun) / 6;
    const rise = (stepTo(values, before) + stepTo(values, after)) / 6;

    /** @param {number} gap */
    function guess(gap) {
      if (style === ON_KEYS) return [0, 0];
      if (style !== STRICT) return [gap / 3, style === APPROXIMATE ? rise : 0];
      const share = Math.min(gap * (0.9 / Math.max(run, 1e-9)), 1);
      return [run * share, rise * share];
    }

    const out = guess(outRun);
    const back = guess(backRun);
    const rightFrame = floatBeside(frame + out[0], misses[0][key]);
    const rightValue = floatBeside(value + out[1], misses[1][key]);
    const leftFrame = floatBeside(frame - back[0], misses[2][key]);
    const slope = (rightValue - value) / Math.max(rightFrame - frame, 1e-9);
    const leftGuess = style === ALIGNED ? value + slope * (leftFrame - frame) : value - back[1];
    rows[0].push(leftFrame);
    rows[1].push(floatBeside(leftGuess, misses[3][key]));
    rows[2].push(rightFrame);
    rows[3].push(rightValue);
  }
  return rows;
}

/**
 * Gives the step to an entry from the one before, or 0 past either end.
 * @param {number[]} list
 * @param {number} index
 */
function stepTo(list, index) {
  return list[index] - list[index - 1] || 0;
}

/**
 * Plays a curve on some frames. It also marks those that lie in a step, if it has any.
 * @param {Curve} curve
 * @param {Float64Array} frames
 */
function playCurve(curve, frames) {
  const last = curve.frames.length - 1;
  const values = new Float64Array(frames.length);
  let steps;
  for (let sample = 0; sample < frames.length; sample++) {
    const frame = frames[sample];
    const key = countUpTo(curve.frames, frame + ON_KEY) - 1;
    if (key < 0 || key === last) {
      values[sample] = beyondEnd(curve, frame, Math.max(key, 0), key < 0 ? -1 : 1);
    } else if (curve.interpolations[key] === CONSTANT) {
      values[sample] = curve.values[key];
      (steps ??= new Uint8Array(frames.length))[sample] = 1;
    } else {
      values[sample] = withinSegment(curve, frame, key);
    }
  }
  return { values, steps };
}

/**
 * @param {Curve} curve
 * @param {number} frame
 * @param {number} key The first or the last.
 * @param {number} side -1 before the first key, or 1 after the last.
 */
function beyondEnd(curve, frame, key, side) {
  const { frames, values } = curve;
  const kind = curve.interpolations[key];
  if (!curve.extrapolates || kind === CONSTANT) return values[key];
  let run = frames[key - side] - frames[key];
  let rise = values[key - side] - values[key];
  if (kind === BEZIER) {
    run = (side < 0 ? curve.leftFrames : curve.rightFrames)[key] - frames[key];
    rise = (side < 0 ? curve.leftValues : curve.rightValues)[key] - values[key];
  }
  return values[key] + (run ? (rise / run) * (frame - frames[key]) : 0);
}

/**
 * @param {Curve} curve
 * @param {number} frame
 * @param {number} key The key at which the segment starts.
 */
function withinSegment(curve, frame, key) {
  const { frames, values } = curve;
  const span = frames[key + 1] - frames[key];
  const rise = values[key + 1] - values[key];
  const goal = Math.max(frame - frames[key], 0) / span;
  if (curve.interpolations[key] !== BEZIER) return values[key] + rise * goal;

  // Handles are measured in spans, and one that reaches past the other key is shortened.
  const outRun = (curve.rightFrames[key] - frames[key]) / span;
  const backRun = (curve.leftFrames[key + 1] - frames[key + 1]) / span;
  const outExcess = Math.max(Math.abs(outRun), 1);
  const backExcess = Math.max(Math.abs(backRun), 1);
  const u = solveCubic(outRun / outExcess, backRun / backExcess, goal);
  const out = (curve.rightValues[key] - values[key]) / outExcess;
  const back = (curve.leftValues[key + 1] - values[key + 1]) / backExcess;
  return (
    values[key] +
    u * (3 * out + u * (3 * (rise + back - 2 * out) + u * (3 * (out - back) - 2 * rise)))
  );
}

/**
 * Finds the parameter at which a rising Bézier cubic from 0 to 1 reaches a goal, by Newton's method.
 * It bisects wherever that would leave the bracket.
 * @param {number} out The first handle, from its key.
 * @param {number} back The second handle, from its key.
 * @param {number} goal
 */
function solveCubic(out, back, goal) {
  const c1 = 3 * out;
  const c2 = 3 * (1 + back - 2 * out);
  const c3 = 3 * (out - back) - 2;
  let u = goal;
  let low = 0;
  let high = 1;
  for (let round = 0; round < 60; round++) {
    const miss = u * (c1 + u * (c2 + u * c3)) - goal;
    if (Math.abs(miss) <= 1e-12) break;
    if (miss < 0) low = u;
    else high = u;
    u -= miss / (c1 + u * (2 * c2 + 3 * u * c3));
    if (!(u > low && u < high)) u = (low + high) / 2;
  }
  return u;
}
