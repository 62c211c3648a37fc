// The format's basic types. Every size is checked before anything is allocated for it.

import { check } from "./errors.js";
import { listOf, MAX_VALUE } from "./math.js";

export class Reader {
  /** The index of the next byte. */
  place = 0;
  #bytes;
  #view;

  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    this.#bytes = bytes;
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get left() {
    return this.#bytes.length - this.place;
  }

  /**
   * Moves on by some bytes, and returns the index of the first.
   * @param {number} size
   */
  #skip(size) {
    check(size <= this.left, "length");
    this.place += size;
    return this.place - size;
  }

  take(size = this.left) {
    return this.#bytes.subarray(this.#skip(size), this.place);
  }

  count(most = 2 ** 40, least = 0) {
    let value = 0;
    for (let weight = 1, byte = 128; byte > 127; weight *= 128) {
      byte = this.#bytes[this.#skip(1)];
      value += (byte & 127) * weight;
    }
    check(value >= least && value <= most, "count");
    return value;
  }

  /** @param {number} most */
  signed(most) {
    const value = this.count(2 * most);
    return value % 2 ? -(value + 1) / 2 : value / 2;
  }

  f32() {
    return this.#view.getFloat32(this.#skip(4), true);
  }

  f64(least = -MAX_VALUE, most = MAX_VALUE) {
    const value = this.#view.getFloat64(this.#skip(8), true);
    check(value >= least && value <= most, "number");
    return value;
  }

  i64() {
    return this.#view.getBigInt64(this.#skip(8), true);
  }

  blob() {
    return this.take(this.count());
  }

  /**
   * @param {number} length
   * @param {number} least
   * @param {number} most
   */
  row(length, least, most) {
    const base = this.signed(2 ** 20);
    const width = this.count(20);
    const bits = new Bits(this.take(Math.ceil((length * width) / 8)));
    return listOf(length, () => {
      const value = base + bits.take(width);
      check(value >= least && value <= most, "row");
      return value;
    });
  }

  finish() {
    check(!this.left, "length");
  }
}

/** Reads values that are packed lowest bit first. */
export class Bits {
  #bytes;
  #place = 0;

  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    this.#bytes = bytes;
  }

  /** @param {number} width */
  take(width) {
    let value = 0;
    for (let weight = 1; width > 0; width--, weight *= 2) {
      value += ((this.#bytes[this.#place >> 3] >> (this.#place & 7)) & 1) * weight;
      this.#place++;
    }
    return value;
  }

  finish() {
    check(Math.ceil(this.#place / 8) === this.#bytes.length, "raw bits");
  }
}

/**
 * @param {Uint8Array[]} pieces
 */
export function joinBytes(pieces) {
  const joined = new Uint8Array(pieces.reduce((size, piece) => size + piece.length, 0));
  let place = 0;
  for (const piece of pieces) {
    joined.set(piece, place);
    place += piece.length;
  }
  return joined;
}
