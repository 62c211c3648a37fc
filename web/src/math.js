// Small numerical helpers that the decoders share.

/** Beyond this, a value is damage and not motion. */
export const MAX_VALUE = 1e15;
export const DEFAULT_MAX_VALUES = 2 ** 26;

/**
 * Makes a list by calling a function with each index in turn.
 * @template T
 * @param {number} length
 * @param {(index: number) => T} make
 */
export function listOf(length, make) {
  const list = [];
  for (let index = 0; index < length; index++) list.push(make(index));
  return list;
}

/** @param {Iterable<number>} values */
export function sum(values) {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

/**
 * @param {number} value
 * @param {number} least
 * @param {number} most
 */
export function clamp(value, least, most) {
  return Math.min(Math.max(value, least), most);
}

/**
 * Rounds to the nearest whole number, with ties to even.
 * @param {number} value
 */
export function round(value) {
  // A float of this size has no bits after the point, so the addition does the rounding.
  const shift = 1.5 * 2 ** 52;
  return Math.abs(value) < 2 ** 51 ? value + shift - shift : 2 * Math.round(value / 2);
}

/**
 * Gives the format's step for an exponent, which is about 2^(exponent / 4).
 * @param {number} exponent
 */
export function step(exponent) {
  return [16, 19, 23, 27][exponent & 3] * powerOfTwo((exponent >> 2) - 4);
}

const BITS = new DataView(new ArrayBuffer(8));

/**
 * Gives an exact power of two, which the `**` operator does not promise.
 * @param {number} exponent
 */
export function powerOfTwo(exponent) {
  BITS.setUint16(0, (exponent + 1023) << 4);
  return BITS.getFloat64(0);
}

/**
 * Counts the entries of a rising list that are at most `value`.
 * @param {ArrayLike<number>} rising
 * @param {number} value
 */
export function countUpTo(rising, value) {
  let low = 0;
  let high = rising.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (rising[middle] <= value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** @param {Float64Array | number[]} values */
export function isRising(values) {
  return values.every((value, index) => !index || value > values[index - 1]);
}

const FLOAT = new Float32Array(1);
const FLOAT_BITS = new Int32Array(FLOAT.buffer);

/**
 * Gives the 32-bit float that lies so many ranks from a guess.
 * @param {number} guess
 * @param {number} ranks
 */
export function floatBeside(guess, ranks) {
  FLOAT[0] = clamp(guess, -MAX_VALUE, MAX_VALUE);
  const bits = FLOAT_BITS[0];
  const rank = (bits < 0 ? -(bits & 0x7fffffff) : bits) + ranks;
  FLOAT_BITS[0] = Math.abs(rank);
  return rank < 0 ? -FLOAT[0] : FLOAT[0];
}
