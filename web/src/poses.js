// The poses of a decoded clip's nodes.

import { POSE_SLOTS } from "./header.js";
import { toQuaternion } from "./rotations.js";

/** @import { Clip, ClipInfo } from "../types/index.js" */

/**
 * Gives for each node the channel of each of its pose's ten numbers, where there is one.
 * @param {ClipInfo} clip
 */
export function poseChannels(clip) {
  /** @type {number[][]} */
  const channels = clip.skeleton.nodes.map(() => []);
  clip.channels.forEach(({ node, property, index }, channel) => {
    const start = POSE_SLOTS.get(property);
    const isIdle = start === 0 && clip.skeleton.nodes[node].connected;
    if (start !== undefined && !isIdle) channels[node][start + index] = channel;
  });
  return channels;
}

/** The pose of one node, on one sample at a time. */
export class NodePose {
  /** Location, rotation and scale. */
  numbers = new Float64Array(10);
  rotation = this.numbers.subarray(3, 7);
  quaternion = new Float64Array(4);
  #rows;

  /**
   * @param {Clip} clip
   * @param {number} node
   * @param {number[]} channels The node's entry in `poseChannels`.
   */
  constructor(clip, node, channels) {
    const { pose, connected, mode } = clip.skeleton.nodes[node];
    this.mode = mode;
    this.numbers.set(pose);
    if (connected) this.numbers.fill(0, 0, 3);
    this.#rows = channels.flatMap((channel, slot) => ({ slot, row: clip.values[channel] }));
  }

  /** @param {number} sample */
  moveTo(sample) {
    for (const { slot, row } of this.#rows) this.numbers[slot] = row[sample];
    toQuaternion(this.mode, this.rotation, this.quaternion);
    return this;
  }
}
