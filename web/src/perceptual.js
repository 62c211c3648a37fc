// A slice of the `wavelet-perceptual` method: a periodic Daubechies D4 transform, after
// Firouzmanesh, Cheng and Basu, "Perceptually Guided Fast Compression of 3-D Motion Capture Data".

import { check } from "./errors.js";
import { round, step, sum } from "./math.js";
import { readLists } from "./numbers.js";
import { halvings } from "./wavelet.js";

/** @import { Reader } from "./reader.js" */

const [H0, H1, H2, H3] = [506423, 877159, 235032, -135696].map((tap) => tap / 2 ** 20);
/** Whole numbers for each quantisation step, while decoding. */
const GRID = 1024;

/**
 * Gives the samples of each channel.
 * @param {Reader} reader
 * @param {number} channels
 * @param {number} length
 */
export function decodePerceptual(reader, channels, length) {
  const halves = halvings(length).slice(1).reverse();
  const width = sum(halves);
  const least = reader.signed(300);
  const total = reader.count(channels * width);
  const lengths = [channels, channels, channels, channels, total, total];
  const [exponents, counts, means, rises, runs, values] = readLists(reader, lengths, [2, 3, 5]);
  reader.finish();
  check(sum(counts) === total, "slice");

  let next = 0;
  let coarse = new Float64Array(length + 1);
  let fine = new Float64Array(length + 1);
  return exponents.map((exponent, channel) => {
    const details = new Float64Array(width);
    let place = -1;
    for (const end = next + counts[channel]; next < end; next++) {
      place += runs[next] + 1;
      details[place] = values[next] * GRID;
    }
    check(place < width && least + exponent <= 300, "slice");

    coarse[0] = means[channel] * GRID;
    let start = 0;
    for (const half of halves) {
      undoLevel(coarse, details, start, half, fine);
      [coarse, fine] = [fine, coarse];
      start += half;
    }
    const unit = step(least + exponent);
    const samples = new Float64Array(length);
    for (let index = 0; index < length; index++) {
      const line = rises[channel] * (index / Math.max(length - 1, 1));
      samples[index] = (coarse[index] / GRID + line) * unit;
    }
    return samples;
  });
}

/**
 * @param {Float64Array} coarse
 * @param {Float64Array} details
 * @param {number} start The index of this level's first detail.
 * @param {number} half The number of coarse values, and of details.
 * @param {Float64Array} output
 */
function undoLevel(coarse, details, start, half, output) {
  for (let own = 0; own < half; own++) {
    const before = own ? own - 1 : half - 1;
    const after = own + 1 < half ? own + 1 : 0;
    const detail = details[start + own];
    const even =
      H1 * coarse[own] - H2 * detail + H3 * coarse[before] - H0 * details[start + before];
    const odd = H2 * coarse[own] + H1 * detail + H0 * coarse[after] + H3 * details[start + after];
    output[2 * own] = round(even);
    output[2 * own + 1] = round(odd);
  }
}
