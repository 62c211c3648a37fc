// The classes of a `wavelet` block's coefficients. A small neural network chooses the table of each
// from its neighbours. The features are numbered as in the format's description.

import { listOf } from "./math.js";
import { chosenTable, setFeature, SIZE_STEPS } from "./network.js";
import { CLASS_COUNT, makeTable } from "./numbers.js";
import { COUNTS, ODDS } from "./tables.js";

/** @import { Symbols } from "./numbers.js" */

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
    setFeature(8, 8 * Math.min(widths.length - 2 - number, 7));
    setFeature(9, 8 * Math.min(number, 4));
    for (let pass = 0; pass < PASSES.length; pass++) {
      const chosen = chooseTables(pass, channels, band, parent, grandparent);
      for (let index = 0; index < chosen.length; index++) {
        const places = chosen[index];
        if (!places) continue;
        const table = tableAt(index);
        for (const place of places) {
          const sizeClass = symbols.decode(table);
          if (!sizeClass) continue;
          const channel = Math.floor(place / width);
          classes[channel * length + start + (place % width)] = sizeClass;
          band.record(channel, place % width, sizeClass);
        }
      }
    }
    start += width;
    grandparent = parent;
    parent = band;
  });
  return classes;
}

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
  const columns = band.columnSums.map((_, position) => (position * parent.width) / width);
  const farColumns = columns.map((_, position) => (position * grandparent.width) / width);
  const parentMeans = columns.map((column) => (4 * parent.columnSums[column]) / channels);
  const means = band.columnSums.map((total) => (4 * total) / channels);
  /** @type {number[][]} */
  const chosen = Array(MEANS_TABLE);
  for (let feature = 10; feature <= 21; feature++)
    setFeature(feature, feature === 10 + pass ? 8 : 0);
  for (let channel = firstChannel; channel < channels; channel += 2) {
    setFeature(6, ((4 * parent.rowSums[channel]) / parent.width) | 0);
    setFeature(20, ((4 * band.rowSums[channel]) / width) | 0);
    const parentRow = parent.rowStart(channel);
    const grandparentRow = grandparent.rowStart(channel);
    const row = band.rowStart(channel);
    for (let position = firstPosition; position < width; position += 2) {
      const over = parentRow + columns[position];
      setFeature(0, above[over]);
      setFeature(1, above[over + side]);
      setFeature(2, above[over - side]);
      setFeature(3, above[over + 2 * side]);
      setFeature(4, above[over - parent.stride] + above[over + parent.stride]);
      setFeature(5, grandparent.sizes[grandparentRow + farColumns[position]]);
      setFeature(7, parentMeans[position]);
      // The first pass has no neighbours in its band yet, and the second only diagonal ones.
      const own = row + position;
      const up = own - stride;
      const down = own + stride;
      if (pass >= 1)
        setFeature(14, sizes[up - 1] + sizes[up + 1] + sizes[down - 1] + sizes[down + 1]);
      if (pass >= 2) {
        setFeature(15, Math.max(sizes[own - 1], sizes[own + 1]));
        setFeature(16, Math.min(sizes[own - 1], sizes[own + 1]));
        setFeature(17, sizes[own - 3] + sizes[own + 3]);
        setFeature(18, sizes[up] + sizes[down]);
        setFeature(19, sizes[own - 3 * stride] + sizes[own + 3 * stride]);
        setFeature(21, means[position]);
      }
      (chosen[chosenTable()] ??= []).push(channel * width + position);
    }
  }
  return chosen;
}
