import { check } from "./errors.js";
import { joinBytes } from "./reader.js";

/** Input goes in by pieces of this size, so that too long an output is noticed in time. */
const PIECE_BYTES = 4096;

/**
 * Undoes raw DEFLATE with the platform's own decoder. That takes no preset dictionary, so the
 * dictionary is put in front as a stored block, and cut off afterwards.
 * @param {Uint8Array} deflated
 * @param {Uint8Array} dictionary
 * @param {number} maxBytes
 */
export async function inflate(deflated, dictionary, maxBytes) {
  const size = dictionary.length;
  const blockHeader = Uint8Array.of(0, size, size >> 8, ~size, ~size >> 8);
  const { readable, writable } = new DecompressionStream("deflate-raw");
  const writer = writable.getWriter();
  const output = readable.getReader();

  async function write() {
    await writer.write(joinBytes([blockHeader, dictionary, deflated.subarray(0, PIECE_BYTES)]));
    for (let start = PIECE_BYTES; start < deflated.length; start += PIECE_BYTES) {
      await writer.write(deflated.slice(start, start + PIECE_BYTES));
    }
    await writer.close();
  }
  write().catch(() => {}); // The same failure reaches the reading side.

  const pieces = [];
  for (let total = 0; total <= size + maxBytes;) {
    const piece = await output.read().catch(() => null);
    check(piece, "deflated part");
    if (piece.done) return joinBytes(pieces).subarray(size);
    pieces.push(piece.value);
    total += piece.value.length;
  }
  await output.cancel();
  check(false, "size of a deflated part");
}
