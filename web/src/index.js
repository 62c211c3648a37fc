// Reads .kpk files and live streams. Kinepack's docs/format.md defines both.

import { Chunks, FILE_MAGIC, STREAM_MAGIC } from "./chunks.js";
import { decode } from "./decode.js";
import { check, KpkError, unsupported } from "./errors.js";
import { readFileHeader } from "./header.js";
import { readLayout } from "./layout.js";
import { DEFAULT_MAX_VALUES } from "./math.js";
import { Reader } from "./reader.js";

/** @import * as Api from "../types/index.js" */

export { KpkError };
export { readStream } from "./stream.js";

/** @type {typeof Api.readKpk} */
export async function readKpk(data, { maxValues = DEFAULT_MAX_VALUES } = {}) {
  const chunks = new Chunks();
  chunks.waiting = ArrayBuffer.isView(data)
    ? new Uint8Array(data.buffer, data.byteOffset, data.byteLength)
    : new Uint8Array(data);
  const start = chunks.start();
  if (start?.magic === STREAM_MAGIC) throw new KpkError("This is a stream: read it as one");
  if (start?.magic !== FILE_MAGIC) throw unsupported("anything but .kpk files");
  if (start.version !== 2) throw unsupported(`format version ${start.version}`);

  function nextChunk() {
    const chunk = chunks.next(2 ** 31);
    check(chunk, "length, or the file is cut short");
    return chunk;
  }

  const clips = [];
  let dictionary = new Uint8Array();
  let samples = 0;
  for (const header of await readFileHeader(new Reader(nextChunk()))) {
    const reader = new Reader(nextChunk());
    const { nextDictionary, ...layout } = await readLayout(
      reader,
      header.channels.length,
      dictionary,
    );
    dictionary = nextDictionary;
    const { fps, metresPerUnit, frames, maxErrorMm } = layout;
    samples += frames.length;
    check(samples <= 2 ** 25, "number of frames");
    const info = { ...header, fps, metresPerUnit, frames };
    const stored = { info, layout, blocks: layout.blocks.map(nextChunk), maxValues };
    clips.push({
      ...info,
      maxErrorMm,
      decode: (first = -Infinity, last = Infinity) => decode(stored, first, last),
    });
  }
  check(!chunks.waiting.length, "length");
  return clips;
}
