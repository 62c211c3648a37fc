// From a stored clip to its samples, for all of it or for a range of frames.

import { readContacts, samplesNeeded } from "./contacts.js";
import { readCurves } from "./curves.js";
import { check, checkSize, KpkError, unsupported } from "./errors.js";
import { CONTACTS, CORRECTIONS, FLATS, FORMS, KEYS, PERCEPTUAL, WAVELET } from "./layout.js";
import { plantFeet } from "./limbs.js";
import { countUpTo, MAX_VALUE } from "./math.js";
import { applyCorrections, applyFlats, restoreRotations } from "./parts.js";
import { decodePerceptual } from "./perceptual.js";
import { Reader } from "./reader.js";
import { decodeWavelet } from "./wavelet.js";

/** @import { Clip, ClipInfo } from "../types/index.js" */
/** @import { Layout } from "./layout.js" */

/**
 * @typedef {object} Stored
 * @property {ClipInfo} info
 * @property {Layout} layout
 * @property {Uint8Array[]} blocks
 * @property {number} maxValues
 */

/**
 * @param {Stored} stored
 * @param {number} firstFrame
 * @param {number} lastFrame
 * @returns {Clip}
 */
export function decode(stored, firstFrame, lastFrame) {
  const { info, layout } = stored;
  const { frames, parts, method } = layout;
  if (layout.blocks.length && method !== PERCEPTUAL) {
    if (method !== WAVELET) throw unsupported(`${info.name}, a clip of a VQ or a newer method`);
    if (layout.blockVersion !== 2) throw unsupported(`${info.name}, a clip of format version 1`);
  }

  const finalFrame = frames[frames.length - 1];
  if (!(firstFrame <= lastFrame && firstFrame <= finalFrame && lastFrame >= frames[0])) {
    throw new KpkError(
      `${info.name} has frames ${frames[0]} to ${finalFrame}, not ${firstFrame} to ${lastFrame}`,
    );
  }
  const first = Math.max(countUpTo(frames, firstFrame) - 1, 0);
  let last = countUpTo(frames, lastFrame) - 1;
  if (frames[last] < Math.min(lastFrame, finalFrame)) last++;

  const nodeCount = info.skeleton.nodes.length;
  const contacts = parts[CONTACTS] && readContacts(new Reader(parts[CONTACTS]), layout, nodeCount);
  const [start, end] = contacts
    ? samplesNeeded(contacts, layout.places, first, last)
    : [first, last];
  const places = layout.places.subarray(start, end + 1);
  checkSize(places.length * info.channels.length, stored.maxValues);

  const clip = decodeChannels(stored, frames.slice(start, end + 1), places);
  if (parts[FORMS]) restoreRotations(new Reader(parts[FORMS]), clip, start);
  if (parts[CORRECTIONS]) applyCorrections(new Reader(parts[CORRECTIONS]), clip, places);
  if (parts[FLATS]) applyFlats(new Reader(parts[FLATS]), clip, start);
  if (contacts) plantFeet(contacts, layout, clip, places);
  clip.values.forEach(checkValues);

  const asked = [first - start, last - start + 1];
  clip.frames = clip.frames.subarray(...asked);
  clip.values = clip.values.map((row) => row.subarray(...asked));
  clip.steps = clip.steps.map((row) => row?.subarray(...asked));
  return clip;
}

/** @param {Float64Array} row */
export function checkValues(row) {
  for (let sample = 0; sample < row.length; sample++) {
    check(Math.abs(row[sample]) < MAX_VALUE, "value");
  }
}

/**
 * Gives the clip as its blocks, constants and curves make it.
 * @param {Stored} stored
 * @param {Float64Array} frames
 * @param {Int32Array} places
 */
function decodeChannels(stored, frames, places) {
  const { info, layout } = stored;
  /** @type {Clip} */
  const clip = { ...info, frames, values: [], steps: info.channels.map(() => undefined) };
  decodeCoded(stored, places).forEach((row, index) => {
    clip.values[layout.coded[index]] = row;
  });
  const keys = layout.parts[KEYS];
  const fixed = keys
    ? readCurves(new Reader(keys), layout.frames, info.channels.length, stored.maxValues)
    : layout.fixed;
  fixed.forEach((own, channel) => {
    if (typeof own === "number") {
      clip.values[channel] = new Float64Array(frames.length).fill(own);
    } else if (own) {
      const { values, steps } = own(frames);
      clip.values[channel] = values;
      clip.steps[channel] = steps;
    }
  });
  return clip;
}

/**
 * Gives the values of the coded channels on some places, with the seam of a loop closed.
 * @param {Stored} stored
 * @param {Int32Array} places
 */
function decodeCoded(stored, places) {
  const { loop, places: allPlaces } = stored.layout;
  const cycle = allPlaces[allPlaces.length - 1];
  const start = places[0];
  const end = places[places.length - 1] + 1;
  const hasSeam = loop.overlap && (start < loop.overlap || end > cycle);
  // What lies past the end is decoded along with the rest where the two are next to each other.
  const joined = hasSeam && end > cycle;
  const rows = decodeSequence(stored, start, joined ? cycle + loop.overlap : end);
  if (hasSeam) {
    const pastEnd = joined
      ? rows.map((row) => row.slice(cycle - start))
      : decodeSequence(stored, cycle, cycle + loop.overlap);
    rows.forEach((row, index) => {
      const sign = loop.signs[index];
      const travel = loop.travels[index];
      const beyond = pastEnd[index].map((value) => (value - travel) * sign);
      for (let place = start; place < Math.min(end, loop.overlap); place++) {
        row[place - start] = fade(beyond[place], row[place - start], place / loop.overlap);
      }
      if (joined) row[cycle - start] = beyond[0] * sign + travel;
    });
  }
  const inOrder = places.every((place, sample) => place === start + sample);
  return rows.map((row) => {
    if (inOrder) return row.subarray(0, places.length);
    const values = new Float64Array(places.length);
    for (let sample = 0; sample < places.length; sample++)
      values[sample] = row[places[sample] - start];
    return values;
  });
}

/**
 * Decodes the blocks that cover a part of the sequence, and fades each into the next.
 * @param {Stored} stored
 * @param {number} start
 * @param {number} end
 */
function decodeSequence({ layout, blocks }, start, end) {
  const decodeBlock = layout.method === PERCEPTUAL ? decodePerceptual : decodeWavelet;
  const rows = layout.coded.map(() => new Float64Array(end - start));
  layout.blocks.forEach((span, number) => {
    const from = Math.max(span.start, start);
    const to = Math.min(span.end, end);
    if (from >= to) return;
    const block = decodeBlock(new Reader(blocks[number]), rows.length, span.end - span.start);
    block.forEach((samples, index) => {
      const row = rows[index];
      for (let place = from; place < Math.min(to, span.start + span.shared); place++) {
        const offset = place - span.start;
        samples[offset] = fade(
          row[place - start],
          samples[offset],
          (offset + 1) / (span.shared + 1),
        );
      }
      row.set(samples.subarray(from - span.start, to - span.start), from - start);
    });
  });
  return rows;
}

/**
 * @param {number} from
 * @param {number} to
 * @param {number} share
 */
function fade(from, to, share) {
  return from + (to - from) * share;
}
