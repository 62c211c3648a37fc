// What a clip says before its blocks: when its samples are, and how each channel is stored.

import { readCurve } from "./curves.js";
import { check, unsupported } from "./errors.js";
import { inflate } from "./inflate.js";
import { isRising, listOf } from "./math.js";
import { joinBytes, Reader } from "./reader.js";

/** @import { KeyedChannel } from "./curves.js" */

/** The kinds of a layout's optional parts. */
export const [CONTACTS, KEYS, FORMS, CORRECTIONS, FLATS] = [2, 3, 6, 7, 8];
const CLOUDS = 4;
/** The methods that have blocks which this player decodes. */
export const [WAVELET, PERCEPTUAL] = [1, 2];
export const MAX_FRAME = 2 ** 24;
/** The ways in which a channel is stored, other than as zero or one. */
const [CODED, CONSTANT, KEYED] = [0, 3, 4];
const MAX_SAMPLES = 2e6;
/** DEFLATE looks back this far. */
const WINDOW_BYTES = 2 ** 15;

/** @typedef {Omit<Awaited<ReturnType<typeof readLayout>>, "nextDictionary">} Layout */

/**
 * Gives the most samples that a block or a slice may have.
 * @param {number} channels
 */
export function maxBlockLength(channels) {
  return Math.min(4096, 2 ** 23 / channels);
}

/**
 * @param {Reader} chunk
 * @param {number} channels
 * @param {Uint8Array} dictionary The `nextDictionary` of the clip before.
 */
export async function readLayout(chunk, channels, dictionary) {
  const method = chunk.count();
  const count = chunk.count(Math.min(MAX_SAMPLES, 2 ** 28 / channels), 1);
  const [maxErrorMm] = listOf(3, () => chunk.f32());
  const maxBytes = Math.min(2 ** 29, 2 ** 24 + 64 * count * (channels + 1));
  const details = await inflate(chunk.take(), dictionary, maxBytes);
  const reader = new Reader(details);

  const fps = reader.f64(1e-6, 1e6);
  const metresPerUnit = reader.f64(1e-12, 1e12);
  const frames = readFrames(reader, count);
  const { fixed, coded } = readFixedChannels(reader, channels);
  const places = readHolds(reader, count);
  const cycle = places[count - 1];
  const overlap = reader.count(cycle);
  const signs = Array.from(reader.take(overlap && coded.length), (byte) => (byte ? -1 : 1));
  const travels = signs.map(() => reader.f32());
  const blocks = readBlockSpans(reader, coded.length && cycle + (overlap || 1), coded.length);
  const blockVersion = reader.count();
  let dropped = 0;
  for (let left = reader.count(count); left > 0; left--) {
    dropped += reader.count(count - 2 - dropped, 1);
    places[dropped] = places[dropped - 1];
  }
  return {
    method,
    blockVersion,
    maxErrorMm,
    fps,
    metresPerUnit,
    frames,
    /** The constant or the curve of each channel that is in no block. */
    fixed,
    /** The channels that are in blocks. */
    coded,
    /** Where each sample is in the sequence that the blocks give. */
    places,
    loop: { overlap, signs, travels },
    blocks,
    parts: readParts(reader),
    nextDictionary: joinBytes([dictionary, details]).subarray(-WINDOW_BYTES),
  };
}

/**
 * @param {Reader} reader
 * @param {number} count
 */
function readFrames(reader, count) {
  const first = reader.f64(-MAX_FRAME, MAX_FRAME);
  const frameStep = reader.f64(0, MAX_FRAME);
  const frames = new Float64Array(count);
  const bits = new BigInt64Array(frames.buffer);
  for (let sample = 0; sample < count; sample++) {
    if (frameStep) frames[sample] = first + frameStep * sample;
    else bits[sample] = (bits[sample - 1] ?? 0n) + reader.i64();
  }
  check(isRising(frames) && frames[0] >= -MAX_FRAME && frames[count - 1] <= MAX_FRAME, "frames");
  return frames;
}

/**
 * @param {Reader} reader
 * @param {number} channels
 */
function readFixedChannels(reader, channels) {
  const kinds = reader.take(channels);
  /** @type {(number | KeyedChannel | undefined)[]} */
  const fixed = [];
  /** @type {number[]} */
  const coded = [];
  kinds.forEach((kind, channel) => {
    check(kind <= KEYED, "channel");
    if (kind === CODED) coded.push(channel);
    else fixed[channel] = kind === CONSTANT ? reader.f32() : kind - 1;
  });
  kinds.forEach((kind, channel) => {
    if (kind === KEYED) fixed[channel] = readCurve(reader);
  });
  return { fixed, coded };
}

/**
 * Gives the place of each sample. A sample that a hold repeats takes no new one.
 * @param {Reader} reader
 * @param {number} count
 */
function readHolds(reader, count) {
  const places = new Int32Array(count).fill(1, 1);
  let reached = 0;
  for (let left = reader.count(count); left > 0; left--) {
    const first = reached + reader.count(count - 2 - reached);
    reached = first + reader.count(count - 1 - first, 1);
    places.fill(0, first + 1, reached + 1);
  }
  for (let sample = 1; sample < count; sample++) places[sample] += places[sample - 1];
  return places;
}

/**
 * Gives where each block starts and ends in the sequence, and how many values it shares with the
 * block before.
 * @param {Reader} reader
 * @param {number} length
 * @param {number} channels
 */
function readBlockSpans(reader, length, channels) {
  let end = 0;
  let endBefore = 0;
  const spans = listOf(reader.count(length), () => {
    const shared = reader.count(end - endBefore);
    const start = end - shared;
    endBefore = end;
    end = start + reader.count(maxBlockLength(channels), shared + 1);
    return { start, end, shared };
  });
  check(end === length, "blocks");
  return spans;
}

/** @param {Reader} reader */
function readParts(reader) {
  /** @type {Uint8Array[]} */
  const parts = [];
  while (reader.left) {
    const kind = reader.count(2 ** 20, parts.length);
    if (kind === CLOUDS) throw unsupported("point clouds");
    if (kind > FLATS) throw unsupported(`parts of kind ${kind}`);
    parts[kind] = reader.blob();
  }
  return parts;
}
