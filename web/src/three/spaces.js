// How the pose of a clip's node becomes the position, quaternion and scale of a three.js object.

import { Matrix4, Quaternion, Vector3 } from "three";
import { sum } from "../math.js";
import { gltfExtras } from "./binding.js";

/** @import { Object3D } from "three" */
/** @import { ClipInfo } from "../../types/index.js" */

/**
 * @typedef {object} Space The object's own matrix is before × the node's pose × after.
 * @property {Matrix4} before
 * @property {Matrix4} after A rotation.
 */

const Z_UP_TO_Y_UP = new Matrix4().makeRotationX(-Math.PI / 2);

/**
 * The pose in which each object stood when a clip was first bound to it.
 * @type {WeakMap<Object3D, Matrix4>}
 */
const firstPoses = new WeakMap();

/**
 * @param {ClipInfo} clip
 * @param {(Object3D | undefined)[]} objects
 * @param {Object3D} root
 * @returns {Space[]}
 */
export function findSpaces(clip, objects, root) {
  root.traverse((object) => {
    if (firstPoses.has(object)) return;
    firstPoses.set(object, new Matrix4().compose(object.position, object.quaternion, object.scale));
  });
  const { nodes, up } = clip.skeleton;
  const rests = nodes.map(({ rest }) => new Matrix4().fromArray([...rest, 0, 0, 0, 1]).transpose());
  if (up === "Y") return captureSpaces(clip, rests, objects, root);

  // Blender stands things up along Z. In glTF an object's axes are turned, and a bone's are not.
  return nodes.map(({ parent, isObject }, node) => {
    const before = rests[node];
    if (!isObject) {
      if (parent < 0 || nodes[parent].isObject) before.premultiply(Z_UP_TO_Y_UP);
      return { before, after: new Matrix4() };
    }
    // The rest matrix of an object stands for all that is above it.
    if (gltfExtras(clip)) before.copy(Z_UP_TO_Y_UP);
    else
      before.premultiply(Z_UP_TO_Y_UP).premultiply(standing(objects[node]?.parent, root).invert());
    return { before, after: Z_UP_TO_Y_UP.clone().invert() };
  });
}

/**
 * Gives an object's first pose, in the space of the character as a whole.
 * @param {Object3D | null | undefined} object
 * @param {Object3D} root
 * @returns {Matrix4}
 */
function standing(object, root) {
  const own = object && firstPoses.get(object);
  if (!own || object === root.parent || (object === root && !("isBone" in root)))
    return new Matrix4();
  return standing(object.parent, root).multiply(own);
}

/**
 * The joints of a capture have axes and units of their own. So each bone turns from the pose in
 * which it stands as its joint does from rest, and moves in proportion to the character's size.
 * @param {ClipInfo} clip
 * @param {Matrix4[]} rests
 * @param {(Object3D | undefined)[]} objects
 * @param {Object3D} root
 */
function captureSpaces({ skeleton: { nodes }, metresPerUnit }, rests, objects, root) {
  const theirs = objects.map((object) => standing(object, root));
  const limbs = [...nodes.keys()].filter((node) => objects[node] && objects[nodes[node].parent]);
  const ourLength = sum(limbs.map((node) => placeOf(rests[node]).length()));
  const theirLength = sum(
    limbs.map((node) => placeOf(theirs[node]).distanceTo(placeOf(theirs[nodes[node].parent]))),
  );
  const ratio = ourLength ? theirLength / ourLength : metresPerUnit;

  return nodes.map(({ parent }, node) => {
    const ours = rests[node].premultiply(
      rests[parent] ?? new Matrix4().makeScale(ratio, ratio, ratio),
    );
    const intoParent = standing(objects[node]?.parent, root).invert();
    const before = ours.clone();
    if (objects[parent]) before.copyPosition(theirs[node]);
    const turn = rotationOf(ours).invert().multiply(rotationOf(theirs[node]));
    return {
      before: before.premultiply(intoParent),
      after: new Matrix4().makeRotationFromQuaternion(turn),
    };
  });
}

/** @param {Matrix4} matrix */
function placeOf(matrix) {
  return new Vector3().setFromMatrixPosition(matrix);
}

/** @param {Matrix4} matrix */
export function rotationOf(matrix) {
  const rotation = new Quaternion();
  matrix.decompose(new Vector3(), rotation, new Vector3());
  return rotation.normalize();
}
