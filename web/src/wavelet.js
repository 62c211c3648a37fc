// A block of the `wavelet` method: a 9/7 wavelet transform with mirrored ends, in whole numbers.

import { readClasses } from "./classes.js";
import { listOf, powerOfTwo, round, step, sum } from "./math.js";
import { readNumber, Symbols } from "./numbers.js";
import { Bits } from "./reader.js";

/** @import { Reader } from "./reader.js" */

/** The farthest that a value adds to an output. */
const REACH = 4;

/**
 * Gives the samples of each channel.
 * @param {Reader} reader
 * @param {number} channels
 * @param {number} length
 */
export function decodeWavelet(reader, channels, length) {
  const pieces = readPieces(reader, length);
  const topLevel = Math.max(...pieces.map((sizes) => sizes.length)) - 1;
  const levels = listOf(topLevel, (band) => topLevel - band);
  const bandWidths = levels.map((level) => sum(pieces.map((sizes) => detailCount(sizes, level))));
  const widths = [pieces.length, ...bandWidths];

  const exponents = reader.row(channels, -300, 300);
  const predictions = readPredictions(reader, channels);
  const symbols = new Symbols(reader.blob());
  const bits = new Bits(reader.blob());
  const classes = readClasses(symbols, channels, length, widths);

  const levelOf = new Uint8Array(length);
  levelOf.set(pieces.map((sizes) => sizes.length));
  levels.forEach((level, band) => levelOf.fill(level, sum(widths.slice(0, band + 1))));
  const grids = exponents.map((exponent) => powerOfTwo((exponent >> 2) - 16));
  const rows = exponents.map((exponent, channel) => {
    const row = new Float64Array(length);
    const steps = listOf(topLevel + 1, (below) => step(exponent - 2 * below) / grids[channel]);
    for (let index = 0; index < length; index++) {
      const number = readNumber(bits, classes[channel * length + index], true);
      if (number) row[index] = round(number * steps[levelOf[index] - 1]);
    }
    return row;
  });
  symbols.finish();
  bits.finish();
  reader.finish();

  for (const { target, source, weight } of predictions) {
    const factor = (weight * grids[source]) / grids[target];
    for (let index = pieces.length; index < length; index++) {
      rows[target][index] += round(rows[source][index] * factor);
    }
  }
  const scratch = new Float64Array(length + 2 * REACH);
  return rows.map((row, channel) => synthesise(row, pieces, levels, grids[channel], scratch));
}

/**
 * Gives for each piece its size on each level, from all its samples down to the one mean.
 * @param {Reader} reader
 * @param {number} length
 */
function readPieces(reader, length) {
  let left = length;
  const sizes = listOf(reader.count(255), () => {
    const size = reader.count(left - 1, 1);
    left -= size;
    return size;
  });
  return [...sizes, left].map(halvings);
}

/**
 * Lists a size, and each half of it that is rounded up, down to 1.
 * @param {number} size
 * @returns {number[]}
 */
export function halvings(size) {
  return size > 1 ? [size, ...halvings((size + 1) >> 1)] : [1];
}

/**
 * @param {number[]} sizes
 * @param {number} level
 */
function detailCount(sizes, level) {
  return (sizes[level - 1] ?? 0) >> 1;
}

/**
 * @param {Reader} reader
 * @param {number} channels
 */
function readPredictions(reader, channels) {
  const count = reader.count(4 * channels);
  if (!count) return [];
  const targets = reader.row(count, 0, channels - 1);
  const sources = reader.row(count, 0, channels - 1);
  const exponents = reader.row(count, -120, 120);
  return reader.row(count, 0, 1).map((negative, index) => ({
    target: targets[index],
    source: sources[index],
    weight: (negative ? -1 : 1) * step(exponents[index]),
  }));
}

/**
 * Turns the coefficients of one channel into its samples.
 * @param {Float64Array} coefficients
 * @param {number[][]} pieces
 * @param {number[]} levels
 * @param {number} grid
 * @param {Float64Array} row Room for one level with its mirrored ends.
 */
function synthesise(coefficients, pieces, levels, grid, row) {
  const samples = new Float64Array(coefficients.length);
  let next = 0;
  let start = 0;
  for (const sizes of pieces) {
    samples[start] = coefficients[next++];
    start += sizes[0];
  }
  for (const level of levels) {
    start = 0;
    for (const sizes of pieces) {
      if (detailCount(sizes, level)) {
        const size = sizes[level - 1];
        for (let place = 0; place < size; place++) {
          row[REACH + place] = place & 1 ? coefficients[next++] : samples[start + (place >> 1)];
        }
        undoLevel(row, size, samples, start);
      }
      start += sizes[0];
    }
  }
  for (let index = 0; index < samples.length; index++) samples[index] *= grid;
  return samples;
}

/**
 * Filters a row that has coarse values on even places and details on odd ones.
 * @param {Float64Array} row
 * @param {number} size
 * @param {Float64Array} output
 * @param {number} start The index in `output` of the first result.
 */
function undoLevel(row, size, output, start) {
  const last = REACH + size - 1;
  for (let distance = 1; distance <= REACH; distance++) {
    row[REACH - distance] = row[REACH + distance];
    row[last + distance] = row[last - distance];
  }
  for (let place = REACH; place <= last; place++) {
    const one = row[place - 1] + row[place + 1];
    const two = row[place - 2] + row[place + 2];
    const three = row[place - 3] + row[place + 3];
    const total =
      place & 1
        ? -190 * row[place] +
          152 * one +
          24 * two -
          24 * three -
          9 * (row[place - 4] + row[place + 4])
        : 288 * row[place] + 86 * one - 16 * two - 6 * three;
    output[start + place - REACH] = round(total / 256);
  }
}
