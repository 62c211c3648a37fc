// Whole numbers as a class of their size, coded by ANS (Duda, "Asymmetric Numeral Systems"), and
// raw bits.

import { check } from "./errors.js";
import { listOf, sum } from "./math.js";
import { Bits } from "./reader.js";

/** @import { Reader } from "./reader.js" */

export const CLASS_COUNT = 44;
/** The frequencies of a table add up to this. */
const TOTAL = 2 ** 24;
const CLASS_STARTS = [0, 1, 2, 3, 4, 6, 8, 12, ...listOf(37, (bits) => 16 * 2 ** bits)];
const CLASS_WIDTHS = [0, 0, 0, 0, 1, 1, 2, 2, ...listOf(36, (bits) => bits + 4)];

/**
 * Makes a table: for each class, and past the last, the sum of the frequencies before it.
 * @param {number[]} frequencies
 * @param {number} toppedUp The class that gets what is missing to the total.
 */
export function makeTable(frequencies, toppedUp) {
  frequencies[toppedUp] += TOTAL - sum(frequencies);
  const table = new Int32Array(CLASS_COUNT + 1);
  frequencies.forEach((frequency, index) => {
    table[index + 1] = table[index] + frequency;
  });
  return table;
}

/** Decodes classes. The state has 64 bits, so it is kept as `upper` × 2^24 + `slot`. */
export class Symbols {
  #bytes;
  #wordsLeft;
  #upper = 0;
  #slot = 0;

  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    this.#bytes = bytes;
    this.#wordsLeft = Math.ceil(bytes.length / 4);
    this.#refill();
    this.#refill();
  }

  #refill() {
    if (this.#upper >= 256 || !this.#wordsLeft) return;
    const start = 4 * --this.#wordsLeft;
    const bytes = this.#bytes; // A byte past the end counts as 0 in these operations.
    this.#upper = (this.#upper * TOTAL + this.#slot) * 256 + (bytes[start + 3] | 0);
    this.#slot = bytes[start] | (bytes[start + 1] << 8) | (bytes[start + 2] << 16);
  }

  /** @param {Int32Array} table */
  decode(table) {
    let found = 0;
    while (table[found + 1] <= this.#slot) found++;
    const frequency = table[found + 1] - table[found];
    const high = Math.floor(this.#upper / TOTAL);
    const product = (this.#upper - high * TOTAL) * frequency + this.#slot - table[found];
    const carry = Math.floor(product / TOTAL);
    this.#upper = high * frequency + carry;
    this.#slot = (product - carry * TOTAL) | 0;
    this.#refill();
    return found;
  }

  finish() {
    check(!this.#upper && !this.#slot && !this.#wordsLeft, "symbols");
  }
}

/**
 * Reads the raw bits of a number whose class is known.
 * @param {Bits} bits
 * @param {number} sizeClass
 * @param {boolean} signed
 */
export function readNumber(bits, sizeClass, signed) {
  if (!sizeClass) return 0;
  const sign = signed && bits.take(1) ? -1 : 1;
  return sign * (CLASS_STARTS[sizeClass] + bits.take(CLASS_WIDTHS[sizeClass]));
}

/**
 * Reads lists of known lengths, each of which has a table of its own.
 * @param {Reader} reader
 * @param {number[]} lengths
 * @param {number[]} signedLists The indices of the lists whose numbers may be negative.
 */
export function readLists(reader, lengths, signedLists) {
  const tables = lengths.map(() => readTable(reader));
  const symbols = new Symbols(reader.blob());
  const bits = new Bits(reader.blob());
  const lists = lengths.map((length, list) => {
    const signed = signedLists.includes(list);
    return listOf(length, () => readNumber(bits, symbols.decode(tables[list]), signed));
  });
  symbols.finish();
  bits.finish();
  return lists;
}

/** @param {Reader} reader */
function readTable(reader) {
  const bytes = reader.take(reader.count(CLASS_COUNT / 2, 1));
  const squares = listOf(CLASS_COUNT, (index) => {
    const root = ((bytes[index >> 1] ?? 0) >> (4 * (index & 1))) & 15;
    return root * root;
  });
  const total = Math.max(sum(squares), 1);
  return makeTable(
    squares.map((square) => 1 + Math.floor((square * (TOTAL - CLASS_COUNT)) / total)),
    squares.indexOf(Math.max(...squares)),
  );
}
