// The poses of a decoded clip's nodes.

import { POSE_SLOTS } from "./header.js";

/** @import { Clip, ClipInfo } from "../types/index.js" */

/**
 * Gives for each node the channel of each of its pose's ten numbers, where there is one.
 * @param {ClipInfo} clip
 */
export function poseChannels(clip) {
  /** @type {(number | undefined)[][]} */
  const channels = clip.skeleton.nodes.map(() => []);
  clip.channels.forEach(({ node, property, index }, channel) => {
    const start = POSE_SLOTS.get(property);
    const isIdle = start === 0 && clip.skeleton.nodes[node].connected;
    if (start !== undefined && !isIdle) channels[node][start + index] = channel;
  });
  return channels;
}

/**
 * Gives the location, rotation and scale of a node on one sample.
 * @param {Clip} clip
 * @param {number} node
 * @param {(number | undefined)[]} channels The node's entry in `poseChannels`.
 * @param {number} sample
 */
export function poseAt(clip, node, channels, sample) {
  const { pose, connected } = clip.skeleton.nodes[node];
  const own = pose.slice();
  if (connected) own.fill(0, 0, 3);
  for (let slot = 0; slot < channels.length; slot++) {
    const channel = channels[slot];
    if (channel !== undefined) own[slot] = clip.values[channel][sample];
  }
  return own;
}
