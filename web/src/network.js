// The small neural network that chooses the table of a `wavelet` block's coefficient.
//
// Most features are the same from one coefficient to the next. So the network keeps its features
// and its hidden sums, and adds only what has changed.

import { clamp, listOf } from "./math.js";
import { HIDDEN, OUTPUTS } from "./tables.js";

export const SIZE_STEPS = 24;
const HIDDEN_COUNT = 20;
const FEATURE_COUNT = 22;

const PAIR_COUNT = HIDDEN_COUNT / 2;
// A hidden sum is a whole number of under 24 bits. So one 64-bit float holds two of them exactly,
// as first × PAIR_UNIT + second, which halves the multiplications.
const PAIR_UNIT = 2 ** 26;

/** The hidden weights in pairs, feature by feature. */
const WEIGHTS = Float64Array.from(
  listOf(FEATURE_COUNT, (feature) =>
    listOf(
      PAIR_COUNT,
      (pair) => HIDDEN[2 * pair][feature] * PAIR_UNIT + HIDDEN[2 * pair + 1][feature],
    ),
  ).flat(),
);
/** For each hidden value, its weights for the two outputs as a pair. */
const OUTPUT_WEIGHTS = Float64Array.from(
  listOf(HIDDEN_COUNT, (unit) => OUTPUTS[0][unit + 1] * PAIR_UNIT + OUTPUTS[1][unit + 1]),
);
const BIASES = OUTPUTS[0][0] * PAIR_UNIT + OUTPUTS[1][0];
const MAX_HIDDEN = 16383;

const features = new Int32Array(FEATURE_COUNT);
const hiddenSums = new Float64Array(PAIR_COUNT);

/**
 * @param {number} feature
 * @param {number} value
 */
export function setFeature(feature, value) {
  if (value !== features[feature]) changeFeature(feature, value);
}

/**
 * This stands apart so that the check above is small enough to be inlined.
 * @param {number} feature
 * @param {number} value
 */
function changeFeature(feature, value) {
  const change = value - features[feature];
  features[feature] = value;
  for (let pair = 0; pair < PAIR_COUNT; pair++) {
    hiddenSums[pair] += change * WEIGHTS[feature * PAIR_COUNT + pair];
  }
}

/** Gives the index of the table for the present features. */
export function chosenTable() {
  let outputs = BIASES;
  for (let pair = 0; pair < PAIR_COUNT; pair++) {
    const first = Math.floor(hiddenSums[pair] / PAIR_UNIT + 0.5);
    const second = hiddenSums[pair] - first * PAIR_UNIT;
    outputs += hiddenValue(first) * OUTPUT_WEIGHTS[2 * pair];
    outputs += hiddenValue(second) * OUTPUT_WEIGHTS[2 * pair + 1];
  }
  const odds = Math.floor(outputs / PAIR_UNIT + 0.5);
  const size = outputs - odds * PAIR_UNIT;
  return SIZE_STEPS * clamp(odds >> 15, 0, 15) + clamp(size >> 15, 0, SIZE_STEPS - 1);
}

/**
 * Clamps a sum without a branch, which the processor would often guess wrongly.
 * @param {number} total
 */
function hiddenValue(total) {
  return (Math.abs(total) - Math.abs(total - MAX_HIDDEN) + MAX_HIDDEN) / 2;
}
