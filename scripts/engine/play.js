// Plays two glTF files in three.js, and measures how far apart they get in world space.
import { readFileSync } from "node:fs";
import { MeshoptDecoder } from "meshoptimizer";
import { AnimationMixer, LoopOnce, Matrix4, Vector3 } from "three";
import { GLTFLoader } from "three/addons/loaders/GLTFLoader.js";

const SHELL = 0.03;
const SKIN_EVERY = 4; // Vertices are slow to pose, so they are measured at one time in so many.
Object.assign(globalThis, { self: globalThis, ProgressEvent: globalThis.ProgressEvent ?? Event });

export async function load(path) {
  const loader = new GLTFLoader().setMeshoptDecoder(MeshoptDecoder);
  loader.register(() => ({ name: "no textures", loadTexture: () => Promise.resolve(null) }));
  const data = readFileSync(path);
  const gltf = await loader.parseAsync(data.buffer.slice(data.byteOffset, data.byteOffset + data.length), "");
  const objects = [];
  gltf.scene.traverse((object) => objects.push(object));
  objects.filter((o) => o.isBone).forEach((bone, i) => (bone.name ||= `bone ${i}`));
  gltf.scene.updateMatrixWorld(true);
  const radii = new Map(objects.map((o) => {
    const scale = o.getWorldScale(new Vector3());
    return [o.name, (3 * SHELL) / (Math.abs(scale.x) + Math.abs(scale.y) + Math.abs(scale.z))];
  }));
  return { ...gltf, objects, radii, mixer: new AnimationMixer(gltf.scene) };
}

function* points(model, objects, radii, withSkin) {
  const point = new Vector3();
  model.scene.updateMatrixWorld(true);
  for (const object of objects) {
    const radius = radii.get(object.name);
    for (let side = 0; side < 6 && !object.isSkinnedMesh; side++) {
      point.set(0, 0, 0).setComponent(side % 3, side < 3 ? radius : -radius);
      yield point.applyMatrix4(object.matrixWorld);
    }
    if (!withSkin || !object.isMesh) continue;
    for (let copy = 0; copy < (object.isInstancedMesh ? object.count : 1); copy++) {
      const matrix = new Matrix4();
      if (object.isInstancedMesh) object.getMatrixAt(copy, matrix);
      matrix.premultiply(object.matrixWorld);
      for (let i = 0; i < object.geometry.attributes.position.count; i++) {
        yield object.getVertexPosition(i, point).applyMatrix4(matrix);
      }
    }
  }
}

// The largest distance in mm, at every key of the source and at thirds between them.
export function apart(source, result) {
  const theirs = new Map(result.objects.map((o) => [o.name, o]));
  const shared = source.objects.filter((o) => o.name && theirs.has(o.name));
  const pairs = [[source, shared], [result, shared.map((o) => theirs.get(o.name))]];
  if (!shared.length) return null;
  let largest = 0;
  source.animations.forEach((clip, number) => {
    const clips = [clip, result.animations.find((c) => c.name === clip.name) ?? result.animations[number]];
    const keys = [...new Set(clip.tracks.flatMap((track) => [...track.times]))].sort((a, b) => a - b);
    const times = keys.flatMap((t, i) => (i ? [2, 1, 0].map((k) => t - (k * (t - keys[i - 1])) / 3) : [t]));
    const actions = pairs.map(([model], i) => model.mixer.stopAllAction().clipAction(clips[i]));
    for (const [index, time] of times.entries()) {
      const withSkin = index % SKIN_EVERY === 0;
      const [ours, others] = pairs.map(([model, objects], i) => {
        Object.assign(actions[i].reset().setLoop(LoopOnce).play(), { clampWhenFinished: true, time });
        model.mixer.update(0);
        return points(model, objects, source.radii, withSkin);
      });
      for (const point of ours) largest = Math.max(largest, 1000 * point.distanceTo(others.next().value));
    }
  });
  return largest;
}
