// Finds the object of a three.js character that each node of a clip stands for.

import { PropertyBinding } from "three";

/** @import { Object3D } from "three" */
/** @import { ClipInfo } from "../../types/index.js" */

/**
 * The way to a glTF node that has no name, or shares it. It starts at the node of that name, or at
 * the scene for null. Each step is a child's name, and how many later children have the same.
 * @typedef {[string | null, ...[string, number][]]} Path
 */

/**
 * Gives what a clip that was made from a glTF file says of that file.
 * @param {ClipInfo} clip
 */
export function gltfExtras(clip) {
  return /** @type {{ name?: string, paths?: Record<string, Path> } | undefined} */ (
    clip.extras.gltf
  );
}

/**
 * @param {ClipInfo} clip
 * @param {Object3D} root
 * @returns {(Object3D | undefined)[]}
 */
export function findObjects(clip, root) {
  // GLTFLoader takes some characters out of a name, and keeps the original in userData.
  /** @type {Map<string | null, Object3D[]>} */
  const named = new Map([[null, [root]]]);
  root.traverse((object) => {
    const name = object.userData.name ?? object.name;
    named.set(name, [...(named.get(name)?.slice(0, 8) ?? []), object]);
  });
  return clip.skeleton.nodes.map(({ name, isObject }, node) => {
    const path = gltfExtras(clip)?.paths?.[node];
    if (Array.isArray(path) && path.slice(1).every(Array.isArray)) {
      const [start, ...steps] = path;
      const found = steps.reduce(findChild, preferred(named.get(start), true));
      if (found) return found;
    }
    return preferred(
      named.get(name) ?? named.get(PropertyBinding.sanitizeNodeName(name)),
      isObject,
    );
  });
}

/**
 * Picks one among objects of the same name: a bone for a bone, and anything else for an object.
 * @param {Object3D[] | undefined} objects
 * @param {boolean} isObject
 */
function preferred(objects, isObject) {
  return objects?.find((object) => "isBone" in object !== isObject) ?? objects?.[0];
}

/**
 * Children count from the end, since GLTFLoader puts a node's own meshes before them.
 * @param {Object3D | undefined} parent
 * @param {[string, number]} step
 */
function findChild(parent, [name, later]) {
  return parent?.children.filter((child) => (child.userData.name ?? "") === name).at(-1 - later);
}

/**
 * Gives the name by which a track finds an object. A name also works on clones of the character.
 * @param {Object3D} object
 * @param {Object3D} root
 */
export function trackTarget(object, root) {
  const name = PropertyBinding.sanitizeNodeName(object.name);
  return name && PropertyBinding.findNode(root, name) === object ? name : object.uuid;
}
