// Makes the keyframe tracks of a decoded clip.

import {
  NumberKeyframeTrack,
  Quaternion,
  QuaternionKeyframeTrack,
  Vector3,
  VectorKeyframeTrack,
} from "three";

import { POSE_SLOTS } from "../header.js";
import { floatBeside, listOf } from "../math.js";
import { NodePose, poseChannels } from "../poses.js";

import { findObjects, trackTarget } from "./binding.js";
import { findSpaces, rotationOf } from "./spaces.js";

/** @import { KeyframeTrack, Mesh, Object3D } from "three" */
/** @import { Clip } from "../../types/index.js" */
/** @import { Space } from "./spaces.js" */

const SHAPE_KEY = /^key_blocks\["(.*)"\]\.value$/s;

/**
 * Gives the tracks, and the names of what the character lacks.
 * @param {Clip} decoded
 * @param {Object3D} root
 * @param {number} zero The frame that is played at time 0.
 */
export function makeTracks(decoded, root, zero) {
  const { clip, times } = withTimes(decoded, zero);
  const { nodes } = clip.skeleton;
  const objects = findObjects(clip, root);
  const spaces = findSpaces(clip, objects, root);
  /** @type {KeyframeTrack[]} */
  const tracks = [];
  /** @type {Set<string>} */
  const unbound = new Set();

  poseChannels(clip).forEach((channels, node) => {
    const object = objects[node];
    if (!channels.length) return;
    if (!object) return unbound.add(nodes[node].name);
    const target = trackTarget(object, root);
    const pose = new NodePose(clip, node, channels);
    for (const [property, Track, slots, write] of poseWriters(spaces[node])) {
      const rows = channels.flatMap((channel, slot) =>
        slots.includes(slot) ? [clip.values[channel]] : [],
      );
      if (!rows.length) continue;
      const keys = neededKeys(rows, times);
      const values = new Float32Array(keys.samples.length * slots.length);
      keys.samples.forEach((sample, key) => {
        write(pose.moveTo(sample)).toArray(values, key * slots.length);
      });
      tracks.push(new Track(`${target}.${property}`, keys.times, values));
    }
  });

  for (const [mesh, rows] of morphRows(clip, objects, unbound)) {
    const defaults = mesh.morphTargetInfluences ?? [];
    const keys = neededKeys(rows.filter(Boolean), times);
    const values = keys.samples.flatMap((sample) =>
      defaults.map((weight, index) => rows[index]?.[sample] ?? weight),
    );
    const name = `${trackTarget(mesh, root)}.morphTargetInfluences`;
    tracks.push(new NumberKeyframeTrack(name, keys.times, values));
  }
  return { tracks, unbound: [...unbound], duration: times[times.length - 1] };
}

/**
 * Gives the seconds of a clip's samples. A track has one interpolation for all of its keys, so the
 * clip gains a sample just before each step.
 * @param {Clip} clip
 * @param {number} zero
 */
function withTimes(clip, zero) {
  const stepped = [...clip.steps.keys()].filter((channel) => clip.steps[channel]);
  const jumps = (/** @type {number} */ channel, /** @type {number} */ sample) =>
    clip.steps[channel]?.[sample - 1] &&
    clip.values[channel][sample - 1] !== clip.values[channel][sample];
  /** @type {number[]} */
  const seconds = [];
  /** @type {number[]} */
  const samples = [];
  clip.frames.forEach((frame, sample) => {
    const time = (frame - zero) / clip.fps;
    if (stepped.some((channel) => jumps(channel, sample))) {
      seconds.push(Math.max(floatBeside(time, -1), seconds[seconds.length - 1]));
      samples.push(sample);
    }
    seconds.push(time);
    samples.push(sample);
  });
  const times = Float32Array.from(seconds);
  if (samples.length === clip.frames.length) return { clip, times };
  const values = clip.values.map((row, channel) =>
    Float64Array.from(samples, (sample, key) => {
      const isBeforeStep = samples[key + 1] === sample && jumps(channel, sample);
      return row[isBeforeStep ? sample - 1 : sample];
    }),
  );
  return { clip: { ...clip, values }, times };
}

/**
 * Leaves out the samples inside stretches on which nothing moves, where that saves memory.
 * @param {Float64Array[]} rows
 * @param {Float32Array} times
 */
function neededKeys(rows, times) {
  const all = listOf(times.length, (sample) => sample);
  const samples = all.filter((sample) =>
    rows.some((row) => row[sample] !== row[sample - 1] || row[sample] !== row[sample + 1]),
  );
  if (samples.length > 0.7 * all.length) return { samples: all, times };
  return { samples, times: Float32Array.from(samples, (sample) => times[sample]) };
}

/**
 * Lists each property of an object: its name, its kind of track, the numbers of a pose that it
 * depends on, and how it follows from a pose.
 * @param {Space} space
 * @returns {[string, typeof KeyframeTrack, number[], (pose: NodePose) => Vector3 | Quaternion][]}
 */
function poseWriters({ before, after }) {
  const vector = new Vector3();
  const quaternion = new Quaternion();
  const turnBefore = rotationOf(before);
  const turnAfter = rotationOf(after);
  const size = Math.cbrt(before.determinant());
  // A scale is along the node's axes, and `after` says which of the object's axes those are.
  const shares = after.clone().transpose();
  shares.fromArray(shares.elements.map((entry) => entry * entry));

  /** @param {NodePose} pose */
  function turn(pose) {
    const [w, x, y, z] = pose.quaternion;
    return quaternion.set(x, y, z, w).premultiply(turnBefore).multiply(turnAfter);
  }

  return [
    [
      "position",
      VectorKeyframeTrack,
      [0, 1, 2],
      (pose) => vector.fromArray(pose.numbers).applyMatrix4(before),
    ],
    ["quaternion", QuaternionKeyframeTrack, [3, 4, 5, 6], turn],
    [
      "scale",
      VectorKeyframeTrack,
      [7, 8, 9],
      (pose) => vector.fromArray(pose.numbers, 7).applyMatrix4(shares).multiplyScalar(size),
    ],
  ];
}

/**
 * Gives for each mesh the samples of each morph target that the clip moves.
 * @param {Clip} clip
 * @param {(Object3D | undefined)[]} objects
 * @param {Set<string>} unbound Gains the properties that no mesh has.
 */
function morphRows(clip, objects, unbound) {
  /** @type {Map<Mesh, Float64Array[]>} */
  const found = new Map();
  clip.channels.forEach(({ node, property }, channel) => {
    if (POSE_SLOTS.has(property)) return;
    const name = SHAPE_KEY.exec(property)?.[1].replace(/\\(.)/g, "$1") ?? "";
    const object = objects[node];
    // A node with several primitives has them as children, which have no node's name.
    const parts = object
      ? [object, ...object.children.filter((child) => !child.userData.name)]
      : [];
    let isBound = false;
    for (const mesh of /** @type {Mesh[]} */ (parts)) {
      const index = mesh.morphTargetDictionary?.[name] ?? Number(/^target_(\d+)$/.exec(name)?.[1]);
      if (!(index < (mesh.morphTargetInfluences?.length ?? 0))) continue;
      const rows = found.get(mesh) ?? [];
      rows[index] = clip.values[channel];
      found.set(mesh, rows);
      isBound = true;
    }
    if (!isBound) unbound.add(`${clip.skeleton.nodes[node].name}: ${property}`);
  });
  return found;
}
