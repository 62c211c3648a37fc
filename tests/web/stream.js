// node stream.js CHARACTER.glb STREAM
// Plays a stream on a character while it arrives. Prints where each bone is on each frame, and how
// many bytes had arrived by then.
import { readFileSync } from "node:fs";
import { KpkLoader } from "kinepack/three";
import { AnimationMixer, LoopOnce, Vector3 } from "three";
import { load } from "../../scripts/engine/play.js";

const FPS = 30;
const PIECE_BYTES = 64;
const { scene, objects } = await load(process.argv[2]);
const data = readFileSync(process.argv[3]);
let sent = 0;
const source = new ReadableStream({
  pull(controller) {
    controller.enqueue(data.subarray(sent, sent + PIECE_BYTES));
    sent += PIECE_BYTES;
  },
});

const mixer = new AnimationMixer(scene);
const frames = [];
for await (const clip of new KpkLoader().stream(source, scene)) {
  const action = mixer.clipAction(clip).setLoop(LoopOnce, 1).play();
  action.clampWhenFinished = true;
  while (frames.length / FPS < clip.duration + 1e-4) {
    action.paused = false;
    mixer.update(frames.length / FPS - action.time);
    const places = objects.map((bone) => [
      bone.name,
      bone.getWorldPosition(new Vector3()).toArray(),
    ]);
    frames.push({ sent, places: Object.fromEntries(places) });
  }
}
console.log(JSON.stringify(frames));
