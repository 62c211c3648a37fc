// node check.js SOURCE RESULT [TOLERANCE_MM]
// Prints the Khronos validator's errors, the error as three.js plays it, and the animation's bytes.
// With a tolerance, also the bytes that gltf-transform's resample and gltfpack need to keep to it.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Logger, NodeIO, PropertyType } from "@gltf-transform/core";
import { ALL_EXTENSIONS } from "@gltf-transform/extensions";
import { dedup, resample } from "@gltf-transform/functions";
import validator from "gltf-validator";
import { apart, load } from "./play.js";

const [sourcePath, resultPath, tolerance] = process.argv.slice(2);
const io = new NodeIO().registerExtensions(ALL_EXTENSIONS).setLogger(new Logger(Logger.Verbosity.ERROR));
console.warn = () => {};

function animationBytes(document) {
  const samplers = document.getRoot().listAnimations().flatMap((each) => each.listSamplers());
  const accessors = new Set(samplers.flatMap((sampler) => [sampler.getInput(), sampler.getOutput()]));
  return [...accessors].reduce((sum, accessor) => sum + accessor.getArray().byteLength, 0);
}

async function errorsOf(path) {
  const report = await validator.validateBytes(new Uint8Array(readFileSync(path)), { maxIssues: 0 });
  return [...new Set(report.issues.messages.filter((m) => m.severity === 0).map((m) => m.code))];
}

// The largest setting that keeps to the tolerance, by bisecting its logarithm.
// Where every setting makes the file larger, as by splitting shared times, the source counts.
async function resampled(source) {
  let [low, high, best] = [-7, -1.5, { bytes: animationBytes(await io.read(sourcePath)), max_mm: 0 }];
  for (let step = 0; step < 8; step++) {
    const document = await io.read(sourcePath), middle = (low + high) / 2;
    await document.transform(resample({ tolerance: 10 ** middle }), dedup({ propertyTypes: [PropertyType.ACCESSOR] }));
    const error = apart(source, await load(await io.writeBinary(document)), { stopAt: tolerance });
    if (error > tolerance) high = middle;
    else [low, best] = [middle, animationBytes(document) < best.bytes ? { bytes: animationBytes(document), max_mm: error } : best];
  }
  return best;
}

// It has no tolerance, so it runs at its finest and at the source's own rate. It reorders meshes.
async function packed(source) {
  const folder = mkdtempSync(join(tmpdir(), "gltfpack")), path = join(folder, "packed.glb");
  const gaps = source.animations[0].tracks.map((t) => t.times[1] - t.times[0]).filter((gap) => gap > 0);
  const rate = String(Math.min(Math.round(1 / Math.min(...gaps)), 100));
  const options = ["-noq", "-kn", "-ar", "16", "-at", "24", "-as", "24", "-af", rate];
  const tool = fileURLToPath(new URL("node_modules/gltfpack/cli.js", import.meta.url));
  execFileSync(process.execPath, [tool, "-i", sourcePath, "-o", path, ...options], { stdio: "ignore" });
  const found = { bytes: animationBytes(await io.read(path)), max_mm: apart(source, await load(path), { skin: false }) };
  rmSync(folder, { recursive: true });
  return found;
}

const source = await load(sourcePath), known = await errorsOf(sourcePath);
const figures = {
  errors: await errorsOf(resultPath),
  source_errors: known,
  max_mm: apart(source, await load(resultPath)),
  bytes_before: animationBytes(await io.read(sourcePath)),
  bytes: animationBytes(await io.read(resultPath)),
};
if (tolerance) Object.assign(figures, { resample: await resampled(source), gltfpack: await packed(source) });
console.log(JSON.stringify(figures));
