import { AnimationClip, FileLoader, Loader } from "three";
import { checkSize, KpkError } from "../errors.js";
import { readKpk } from "../index.js";
import { DEFAULT_MAX_VALUES, sum } from "../math.js";

import { gltfExtras } from "./binding.js";
import { playStream } from "./streaming.js";
import { makeTracks } from "./tracks.js";

/** @import { Object3D } from "three" */
/** @import { ByteSource, Clip } from "../../types/index.js" */
/** @import { KpkLoader as Declared } from "../../types/three.js" */

/**
 * Loads the clips of a .kpk file for a character. The declarations describe each method.
 * @extends {Loader<AnimationClip[]>}
 * @implements {Declared}
 */
export class KpkLoader extends Loader {
  /** @type {Object3D | undefined} */
  root;
  maxValues = DEFAULT_MAX_VALUES;

  /** @param {Object3D} root */
  setRoot(root) {
    this.root = root;
    return this;
  }

  /**
   * @param {string} url
   * @param {(clips: AnimationClip[]) => void} onLoad
   * @param {(event: ProgressEvent) => void} [onProgress]
   * @param {(error: unknown) => void} [onError]
   */
  load(url, onLoad, onProgress, onError = console.error) {
    const { manager, root } = this;
    manager.itemStart(url); // So that the manager also waits for the decoding.
    new FileLoader(manager)
      .setPath(this.path)
      .setResponseType("arraybuffer")
      .setRequestHeader(this.requestHeader)
      .setWithCredentials(this.withCredentials)
      .loadAsync(url, onProgress)
      .then((data) => this.parse(/** @type {ArrayBuffer} */ (data), root))
      .then(onLoad)
      .catch((error) => {
        if (error instanceof KpkError) error.message = `${url}: ${error.message}`;
        manager.itemError(url);
        onError(error);
      })
      .finally(() => manager.itemEnd(url));
  }

  /** @param {ArrayBuffer | ArrayBufferView} data */
  async parse(data, root = this.root) {
    const stored = await readKpk(data, this);
    checkSize(sum(stored.map((clip) => clip.frames.length * clip.channels.length)), this.maxValues);
    // A clip keeps its own times, as in a glTF file, but three.js plays nothing before 0.
    return stored.map((clip) => animationOf(clip.decode(), root, Math.min(clip.frames[0], 0)));
  }

  /** @param {Clip} clip */
  bind(clip, root = this.root) {
    return animationOf(clip, root, clip.frames[0]);
  }

  /** @param {ByteSource} source */
  stream(source, root = this.root) {
    return playStream(this, source, required(root));
  }
}

/** @param {Object3D | undefined} root */
function required(root) {
  if (!root?.isObject3D)
    throw new KpkError("KpkLoader needs the character: pass it, or call setRoot");
  return root;
}

/**
 * @param {Clip} clip
 * @param {Object3D | undefined} root
 * @param {number} zero The frame that is played at time 0.
 */
function animationOf(clip, root, zero) {
  const { tracks, unbound, duration } = makeTracks(clip, required(root), zero);
  if (unbound.length)
    console.warn(`KpkLoader: ${clip.name}: not on this character: ${unbound.join(", ")}`);
  const animation = new AnimationClip(gltfExtras(clip)?.name ?? clip.name, duration, tracks);
  const markers = clip.markers.map(({ name, frame }) => ({
    name,
    time: (frame - zero) / clip.fps,
  }));
  animation.userData = { unbound, markers };
  return animation;
}
