// Decodes a live stream of `wavelet-perceptual` slices.

import { Chunks, STREAM_MAGIC } from "./chunks.js";
import { checkValues } from "./decode.js";
import { check, KpkError } from "./errors.js";
import { childrenOf, meanOffset, numbers, readHeader } from "./header.js";
import { MAX_FRAME, maxBlockLength } from "./layout.js";
import { listOf } from "./math.js";
import { decodePerceptual } from "./perceptual.js";
import { Reader } from "./reader.js";

/** @import * as Api from "../types/index.js" */

/** The preset dictionary of a stream's header. */
const STREAM_DICTIONARY =
  "Thumb Index Middle Ring Pinky Finger Shoulder Chest Spine Neck Head ToeBase UpLeg Foot F" +
  'oreArm Hand Hips","Left","Right {"skeletons":[{"names":["parents":[1,1,1,"offsets":[0,0,' +
  '0,"tails":{"modes":["XYZ"],"up":"Y"}],"clips":[{"name":"skeleton":0,"channels":"xyzCBA C' +
  "BA ";

/** @type {typeof Api.readStream} */
export async function* readStream(source) {
  let header;
  let nextFrame = 0;
  for await (const reader of streamChunks(source)) {
    if (!header) {
      const fps = reader.f64(1e-6, 1e6);
      const metresPerUnit = reader.f64(1e-12, 1e12);
      nextFrame = reader.f64(-MAX_FRAME, MAX_FRAME);
      header = { ...(await readStreamHeader(reader))[0], fps, metresPerUnit };
      continue;
    }
    const channels = header.channels.length;
    const length = reader.count(maxBlockLength(channels), 1);
    const values = decodePerceptual(reader, channels, length);
    values.forEach(checkValues);
    const frames = new Float64Array(length).map(() => nextFrame++);
    yield { ...header, frames, values, steps: values.map(() => undefined) };
  }
}

/**
 * Yields a reader for each chunk of a stream, up to the empty one that ends it.
 * @param {Api.ByteSource} source
 */
async function* streamChunks(source) {
  const chunks = new Chunks();
  let start;
  for await (const bytes of piecesOf(source)) {
    chunks.add(bytes);
    start ??= chunks.start();
    if (!start) continue;
    if (start.magic !== STREAM_MAGIC || start.version !== 1) {
      throw new KpkError("This is not a Kinepack stream of version 1");
    }
    for (let chunk; (chunk = chunks.next(2 ** 25));) {
      if (!chunk.length) return;
      yield new Reader(chunk);
    }
  }
  check(false, "length, or the stream is cut short");
}

/**
 * Iterates over a source of bytes. Not every browser can do that with a ReadableStream itself.
 * @param {Api.ByteSource} source
 */
async function* piecesOf(source) {
  if (!("getReader" in source)) return yield* source;
  const reader = source.getReader();
  try {
    for (let piece; !(piece = await reader.read()).done;) yield piece.value;
  } finally {
    reader.cancel().catch(() => {}); // A stream that has failed has thrown its error already.
  }
}

/**
 * Reads the header of a stream, which has its rest pose in the JSON.
 * @param {Reader} reader
 */
function readStreamHeader(reader) {
  return readHeader(reader.take(), STREAM_DICTIONARY, (nodes, fields) => {
    nodes.forEach((node, index) => {
      const turn = fields.turns?.[index] ?? [1, 0, 0, 0, 1, 0, 0, 0, 1];
      const rows = listOf(3, (row) => [
        ...turn.slice(3 * row, 3 * row + 3),
        fields.offsets[3 * index + row],
      ]);
      node.rest = numbers(rows.flat(), 12);
    });
    childrenOf(nodes).forEach((children, index) => {
      nodes[index].tail = numbers(fields.tails?.[index] ?? meanOffset(nodes, children), 3);
    });
  });
}
