// Plays a live stream as one clip, which gets longer while an AnimationMixer plays it.

import { checkSize } from "../errors.js";
import { readStream } from "../stream.js";
import { makeTracks } from "./tracks.js";

/** @import { Interpolant, KeyframeTrack, Object3D } from "three" */
/** @import { ByteSource } from "../../types/index.js" */
/** @import { KpkLoader } from "../../types/three.js" */

/**
 * @param {KpkLoader} loader
 * @param {ByteSource} source
 * @param {Object3D} root
 */
export async function* playStream(loader, source, root) {
  let growing;
  let values = 0;
  for await (const slice of readStream(source)) {
    values += slice.frames.length * slice.channels.length;
    checkSize(values, loader.maxValues);
    if (growing) {
      const { animation, appenders, zero } = growing;
      const later = makeTracks(slice, root, zero);
      later.tracks.forEach((track, index) => appenders[index](track));
      animation.duration = later.duration;
    } else {
      const animation = loader.bind(slice, root);
      growing = { animation, appenders: animation.tracks.map(makeGrowing), zero: slice.frames[0] };
    }
    yield growing.animation;
  }
}

/**
 * Gives a function that appends the keys of another track to this one.
 * @param {KeyframeTrack} track
 */
function makeGrowing(track) {
  // A mixer plays a track through interpolants, which keep the arrays that they were made with.
  /** @type {Interpolant[]} */
  const interpolants = [];
  const createInterpolant = track.InterpolantFactoryMethodLinear.bind(track);
  Object.assign(track, {
    createInterpolant(/** @type {Float32Array} */ result) {
      const interpolant = createInterpolant(result);
      interpolants.push(interpolant);
      return interpolant;
    },
  });
  track.times = track.times.slice(); // Other tracks may share it.

  return (/** @type {KeyframeTrack} */ later) => {
    track.times = appended(track.times, later.times);
    track.values = appended(track.values, later.values);
    for (const interpolant of interpolants) {
      interpolant.parameterPositions = track.times;
      interpolant.sampleValues = track.values;
    }
  };
}

/**
 * The buffer doubles whenever it is full, so a long take is not copied again for each slice.
 * @param {Float32Array} array
 * @param {Float32Array} more
 */
function appended(array, more) {
  const length = array.length + more.length;
  let whole = new Float32Array(array.buffer);
  if (whole.length < length) {
    whole = new Float32Array(2 * length);
    whole.set(array);
  }
  whole.set(more, array.length);
  return whole.subarray(0, length);
}
