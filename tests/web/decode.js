// Has the player decode each request of a JSON list, and prints the clips or the error of each.
// A request has base64 `data`, and optionally a clip's `name`, `frames`, `maxValues`, or a
// `pieceSize` with which the data arrives as a stream.
import { readFileSync } from "node:fs";
import { readKpk, readStream } from "kinepack";

async function* pieces(data, size) {
  for (let start = 0; start < data.length; start += size) yield data.subarray(start, start + size);
}

async function answer({ data, name, frames = [], maxValues, pieceSize }) {
  const bytes = Buffer.from(data, "base64");
  const clips = [];
  try {
    if (pieceSize) {
      for await (const slice of readStream(pieces(bytes, pieceSize))) clips.push(slice);
    } else {
      for (const stored of await readKpk(bytes, { maxValues })) {
        if (name === undefined || stored.name === name) clips.push(stored.decode(...frames));
      }
    }
  } catch (error) {
    return { error: `${error.name}: ${error.message}` };
  }
  return { clips };
}

const answers = [];
for (const request of JSON.parse(readFileSync(0, "utf8"))) answers.push(await answer(request));
const plain = (_, value) => (ArrayBuffer.isView(value) ? Array.from(value) : value);
console.log(JSON.stringify(answers, plain));
