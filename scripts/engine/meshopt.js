// node meshopt.js < REQUESTS
// The reference codec. Each request in the JSON list has base64 `data`, a `count` and a `stride`.
// With a `version` it is encoded, and otherwise decoded through its `filter`.
import { readFileSync } from "node:fs";
import { MeshoptDecoder, MeshoptEncoder } from "meshoptimizer";

await Promise.all([MeshoptDecoder.ready, MeshoptEncoder.ready]);

function answer({ data, count, stride, version, mode = "ATTRIBUTES", filter = "NONE" }) {
  const bytes = new Uint8Array(Buffer.from(data, "base64"));
  if (version !== undefined) return MeshoptEncoder.encodeGltfBuffer(bytes, count, stride, mode, version);
  const decoded = new Uint8Array(count * stride);
  MeshoptDecoder.decodeGltfBuffer(decoded, count, stride, bytes, mode, filter);
  return decoded;
}

const requests = JSON.parse(readFileSync(0, "utf8"));
console.log(JSON.stringify(requests.map((each) => Buffer.from(answer(each)).toString("base64"))));
