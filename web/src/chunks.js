// The checked chunks that files and streams consist of.

import { check } from "./errors.js";
import { listOf } from "./math.js";
import { joinBytes, Reader } from "./reader.js";

export const FILE_MAGIC = "\x89KPK";
export const STREAM_MAGIC = "\x89KPS";
/** The magic and the version. */
const START_BYTES = 5;
const CRC_BYTES = 4;

const CRC_TABLE = listOf(256, (crc) => {
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  return crc;
});

/** Takes bytes in pieces of any size, and gives out each chunk once it is whole. */
export class Chunks {
  /**
   * The bytes that have arrived and were not given out yet.
   * @type {Uint8Array}
   */
  waiting = new Uint8Array();
  #crc = -1;

  /** @param {Uint8Array} bytes */
  add(bytes) {
    this.waiting = joinBytes([this.waiting, bytes]);
  }

  /** Takes the magic and the version, if they have arrived. */
  start() {
    if (this.waiting.length < START_BYTES) return;
    const start = this.#take(START_BYTES);
    return { magic: String.fromCharCode(...start.subarray(0, 4)), version: start[4] };
  }

  /**
   * Takes the next chunk, if it has arrived.
   * @param {number} maxBytes
   */
  next(maxBytes) {
    if (this.waiting.length <= CRC_BYTES) return;
    const reader = new Reader(this.waiting);
    const size = reader.count(maxBytes);
    if (reader.left < size + CRC_BYTES) return;
    const chunk = this.#take(reader.place + size).subarray(reader.place);
    const [a, b, c, d] = this.waiting;
    check((a | (b << 8) | (c << 16) | (d << 24)) === ~this.#crc, "checksum");
    this.waiting = this.waiting.subarray(CRC_BYTES);
    return chunk;
  }

  /** @param {number} size */
  #take(size) {
    const bytes = this.waiting.subarray(0, size);
    let crc = this.#crc;
    for (let index = 0; index < size; index++) {
      crc = CRC_TABLE[(crc ^ bytes[index]) & 255] ^ (crc >>> 8);
    }
    this.#crc = crc;
    this.waiting = this.waiting.subarray(size);
    return bytes;
  }
}
