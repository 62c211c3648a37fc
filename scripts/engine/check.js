// node check.js SOURCE RESULT...
// For each result, prints a line of JSON: what the Khronos validator finds, the error as three.js
// plays it, and the bytes of animation that an engine holds in memory.
import { readFileSync } from "node:fs";
import validator from "gltf-validator";
import { apart, load } from "./play.js";

const [sourcePath, ...resultPaths] = process.argv.slice(2);
const [ERROR, WARNING] = [0, 1];
console.warn = () => {};

function animationBytes(model) {
  const tracks = model.animations.flatMap((clip) => clip.tracks);
  const arrays = new Set(tracks.flatMap((track) => [track.times, track.values]));
  return [...arrays].reduce((sum, array) => sum + array.byteLength, 0);
}

async function findings(path) {
  const report = await validator.validateBytes(new Uint8Array(readFileSync(path)), { maxIssues: 0 });
  return report.issues.messages.filter((message) => message.severity <= WARNING);
}

const codes = (messages) => [...new Set(messages.map((message) => message.code))];
const source = await load(sourcePath), known = codes(await findings(sourcePath));
for (const path of resultPaths) {
  const result = await load(path), found = await findings(path);
  console.log(JSON.stringify({
    errors: codes(found.filter((message) => message.severity === ERROR)),
    new_findings: codes(found).filter((code) => !known.includes(code)),
    max_mm: apart(source, result),
    bytes_before: animationBytes(source),
    bytes: animationBytes(result),
  }));
}
