// For each pair of a glTF file and a .kpk in a JSON list, plays the .kpk on the file's character in
// three.js. Prints how far that gets from the file's own animations, and what the clips are like.
import { readFileSync } from "node:fs";
import { KpkLoader } from "kinepack/three";
import { apart, load } from "../engine/play.js";

const warnings = [];
console.warn = (text) => warnings.push(text);

function memoryOf(clips) {
  const arrays = clips.flatMap((clip) =>
    clip.tracks.flatMap((track) => [track.times, track.values]),
  );
  return [...new Set(arrays)].reduce((sum, array) => sum + array.byteLength, 0);
}

const answers = [];
for (const [gltf, kpk] of JSON.parse(readFileSync(0, "utf8"))) {
  const source = await load(gltf);
  const result = await load(gltf);
  result.animations = await new KpkLoader().parse(readFileSync(kpk), result.scene);
  const describe = ({ name, duration, tracks, userData }) => ({
    name,
    duration,
    keys: Object.fromEntries(tracks.map((track) => [track.name, track.times.length])),
    ...userData,
  });
  answers.push({
    max_mm: apart(source, result),
    bytes_before: memoryOf(source.animations),
    bytes: memoryOf(result.animations),
    clips: result.animations.map(describe),
    source: source.animations.map(describe),
    warnings: warnings.splice(0).filter((text) => text.startsWith("KpkLoader")),
  });
}
console.log(JSON.stringify(answers));
