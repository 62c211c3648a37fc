// The classes of a `wavelet` block's coefficients. A small neural network chooses the table of each
// from its neighbours. The features are numbered as in the format's description.

import { clamp, listOf } from "./math.js";
import { CLASS_COUNT, makeTable } from "./numbers.js";
import { COUNTS, HIDDEN, ODDS, OUTPUTS } from "./tables.js";

/** @import { Symbols } from "./numbers.js" */

const HIDDEN_COUNT = 20;
const FEATURE_COUNT = 22;
const SIZE_STEPS = 24;
const MEANS_TABLE = 384;
/** A band has a border of zeros that is as wide as the farthest neighbour is away. */
const BORDER = 3;
/** The parity of the channel and of the position in each pass. */
const PASSES = [
  [0, 0],
  [1, 1],
  [0, 1],
  [1, 0],
];

/** What a neighbour of each class counts as. */
const LOG_SIZES = listOf(
  CLASS_COUNT,
  (index) => [0, 8, 13, 16, 20, 23, 27, 31][index] ?? Math.min(8 * index - 27, 125),
);
/** The hidden weights, feature by feature. */
const WEIGHTS = Int32Array.from(
  listOf(FEATURE_COUNT, (feature) => HIDDEN.map((row) => row[feature])).flat(),
);
const [ODDS_WEIGHTS, SIZE_WEIGHTS] = OUTPUTS.map((row) => Int32Array.from(row));

/** @type {Int32Array[]} */
const tables = [];

/** @param {number} index */
function tableAt(index) {
  if (!tables[index]) {
    const isMeans = index === MEANS_TABLE;
    const [first, ...counts] = COUNTS[isMeans ? SIZE_STEPS : index % SIZE_STEPS];
    const odds = isMeans ? 16 * 4000 : ODDS[Math.floor(index / SIZE_STEPS)];
    const frequencies = listOf(
      CLASS_COUNT,
      (own) => 16 + ((odds * (counts[own - first] ?? 0)) >> 4),
    );
    tables[index] = makeTable(frequencies, 0);
  }
  return tables[index];
}

/** The sizes of one band that are decoded so far. */
class Band {
  /**
   * @param {number} channels
   * @param {number} width
   */
  constructor(channels, width) {
    this.width = width;
    this.stride = width + 2 * BORDER;
    this.sizes = new Uint8Array((channels + 2 * BORDER) * this.stride);
    this.rowSums = new Int32Array(channels);
    this.columnSums = new Int32Array(width);
  }

  /**
   * Gives the index in `sizes` of a channel's first position.
   * @param {number} channel
   */
  rowStart(channel) {
    return (channel + BORDER) * this.stride + BORDER;
  }

  /**
   * @param {number} channel
   * @param {number} position
   * @param {number} sizeClass
   */
  record(channel, position, sizeClass) {
    const size = LOG_SIZES[sizeClass];
    this.sizes[this.rowStart(channel) + position] = size;
    this.rowSums[channel] += size;
    this.columnSums[position] += size;
  }
}

/**
 * Decodes the class of every coefficient, channel after channel.
 * @param {Symbols} symbols
 * @param {number} channels
 * @param {number} length
 * @param {number[]} widths Of the means, and then of each band of details.
 */
export function readClasses(symbols, channels, length, widths) {
  const classes = new Uint8Array(channels * length);
  let grandparent = new Band(channels, 1);
  let parent = new Band(channels, widths[0]);
  for (let channel = 0; channel < channels; channel++) {
    for (let position = 0; position < parent.width; position++) {
      const sizeClass = symbols.decode(tableAt(MEANS_TABLE));
      classes[channel * length + position] = sizeClass;
      parent.record(channel, position, sizeClass);
    }
  }

  let start = parent.width;
  widths.slice(1).forEach((width, number) => {
    const band = new Band(channels, width);
    features[8] = 8 * Math.min(widths.length - 2 - number, 7);
    features[9] = 8 * Math.min(number, 4);
    for (let pass = 0; pass < PASSES.length; pass++) {
      const chosen = chooseTables(pass, channels, band, parent, grandparent);
      chosen.forEach((places, index) => {
        const table = tableAt(index);
        for (const place of places) {
          const sizeClass = symbols.decode(table);
          if (!sizeClass) continue;
          const channel = Math.floor(place / width);
          classes[channel * length + start + (place % width)] = sizeClass;
          band.record(channel, place % width, sizeClass);
        }
      });
    }
    start += width;
    grandparent = parent;
    parent = band;
  });
  return classes;
}

const features = new Int32Array(FEATURE_COUNT);

/**
 * Sorts the places of one pass by their table. A place is channel × width + position.
 * @param {number} pass
 * @param {number} channels
 * @param {Band} band
 * @param {Band} parent
 * @param {Band} grandparent
 */
function chooseTables(pass, channels, band, parent, grandparent) {
  const [firstChannel, firstPosition] = PASSES[pass];
  const { sizes, width, stride } = band;
  const above = parent.sizes;
  const side = 2 * firstPosition - 1;
  /** @type {number[][]} */
  const chosen = [];
  features.fill(0, 10, 14)[10 + pass] = 8;
  for (let channel = firstChannel; channel < channels; channel += 2) {
    features[6] = (4 * parent.rowSums[channel]) / parent.width;
    features[20] = (4 * band.rowSums[channel]) / width;
    for (let position = firstPosition; position < width; position += 2) {
      const column = ((position * parent.width) / width) | 0;
      const farColumn = ((position * grandparent.width) / width) | 0;
      const over = parent.rowStart(channel) + column;
      const own = band.rowStart(channel) + position;
      const up = own - stride;
      const down = own + stride;
      features[0] = above[over];
      features[1] = above[over + side];
      features[2] = above[over - side];
      features[3] = above[over + 2 * side];
      features[4] = above[over - parent.stride] + above[over + parent.stride];
      features[5] = grandparent.sizes[grandparent.rowStart(channel) + farColumn];
      features[7] = (4 * parent.columnSums[column]) / channels;
      features[14] = sizes[up - 1] + sizes[up + 1] + sizes[down - 1] + sizes[down + 1];
      features[15] = Math.max(sizes[own - 1], sizes[own + 1]);
      features[16] = Math.min(sizes[own - 1], sizes[own + 1]);
      features[17] = sizes[own - 3] + sizes[own + 3];
      features[18] = sizes[up] + sizes[down];
      features[19] = sizes[own - 3 * stride] + sizes[own + 3 * stride];
      features[21] = (4 * band.columnSums[position]) / channels;
      (chosen[runNetwork()] ??= []).push(channel * width + position);
    }
  }
  return chosen;
}

// Most features are the same from one place to the next, so the network keeps its sums and adds
// only what has changed.
const lastFeatures = new Int32Array(FEATURE_COUNT);
const hiddenSums = new Int32Array(HIDDEN_COUNT);
let lastTable = 0;

/** Gives the index of the table for the present features. */
function runNetwork() {
  let changed = false;
  for (let feature = 0; feature < FEATURE_COUNT; feature++) {
    const change = features[feature] - lastFeatures[feature];
    if (!change) continue;
    changed = true;
    lastFeatures[feature] = features[feature];
    for (let unit = 0; unit < HIDDEN_COUNT; unit++) {
      hiddenSums[unit] += Math.imul(change, WEIGHTS[feature * HIDDEN_COUNT + unit]);
    }
  }
  if (!changed) return lastTable;
  let odds = ODDS_WEIGHTS[0];
  let size = SIZE_WEIGHTS[0];
  for (let unit = 0; unit < HIDDEN_COUNT; unit++) {
    const value = clamp(hiddenSums[unit], 0, 16383);
    odds += value * ODDS_WEIGHTS[unit + 1];
    size += value * SIZE_WEIGHTS[unit + 1];
  }
  lastTable = SIZE_STEPS * clamp(odds >> 15, 0, 15) + clamp(size >> 15, 0, SIZE_STEPS - 1);
  return lastTable;
}
