// Skeletons, and the names and channels of clips.

import { check, KpkError } from "./errors.js";
import { inflate } from "./inflate.js";
import { listOf, MAX_VALUE, sum } from "./math.js";
import { readLists } from "./numbers.js";
import {
  AXIS_ANGLE,
  componentCount,
  EULER_ORDERS,
  poseMatrix,
  QUATERNION,
  toQuaternion,
} from "./rotations.js";
import { FILE_DICTIONARY } from "./tables.js";

/** @import { Channel, ClipInfo, KpkNode, Skeleton } from "../types/index.js" */
/** @import { Reader } from "./reader.js" */

/**
 * @typedef {Omit<ClipInfo, "fps" | "metresPerUnit" | "frames">} ClipHeader
 * @typedef {Record<string, any>} Json Nothing in it can be trusted before it is checked.
 */

/**
 * Where each property starts among the ten numbers of a pose.
 * @type {Map<string, number>}
 */
export const POSE_SLOTS = new Map([
  ["location", 0],
  ["rotation", 3],
  ["scale", 7],
]);
/** The letter of the channel for each number of a pose. */
const LETTERS = "xyzABCDuvw";
const MAX_NODES = 10_000;
const MAX_CHANNELS = 110_000;

/** @param {Reader} reader */
export async function readFileHeader(reader) {
  const clips = await readHeader(reader.blob(), FILE_DICTIONARY, (nodes, fields) => {
    readRestPose(reader, nodes);
    nodes.forEach((node, index) => {
      node.rest = numbers(fields.matrices?.[index] ?? node.rest, 12);
    });
  });
  reader.finish();
  return clips;
}

/**
 * @param {Uint8Array} deflated
 * @param {string} dictionary
 * @param {(nodes: KpkNode[], fields: Json) => void} readRest Fills in the rests and the tails.
 * @returns {Promise<ClipHeader[]>}
 */
export async function readHeader(deflated, dictionary, readRest) {
  const text = await inflate(deflated, new TextEncoder().encode(dictionary), 2 ** 25);
  try {
    /** @type {{ skeletons: Json[], clips: Json[] }} */
    const json = JSON.parse(new TextDecoder().decode(text));
    check(json.clips.length > 0 && json.clips.length <= 10_000, "number of clips");
    const nodeCount = sum(json.skeletons.map((fields) => fields.names.length));
    check(nodeCount <= 100 * MAX_NODES, "number of nodes");
    const skeletons = json.skeletons.map((fields) => {
      const nodes = readNodes(fields);
      readRest(nodes, fields);
      check(["Y", "Z"].includes(fields.up), "up axis");
      return { nodes, up: fields.up };
    });
    let channelCount = 0;
    return json.clips.map((fields) => {
      const { name, extras = {} } = fields;
      const skeleton = skeletons[fields.skeleton];
      const channels = readChannels([fields.channels], skeleton);
      channelCount += channels.length;
      check(channelCount <= 5e6 && typeof name === "string", "clip");
      return { name, skeleton, channels, extras, markers: readMarkers(extras.markers) };
    });
  } catch (error) {
    check(error instanceof KpkError, "header");
    throw error;
  }
}

/**
 * @param {number[]} values
 * @param {number} length
 */
export function numbers(values, length) {
  const usable = values.every((value) => Number.isFinite(value) && Math.abs(value) < MAX_VALUE);
  check(usable && values.length === length, "number");
  return values;
}

/**
 * @param {Json} fields
 * @returns {KpkNode[]}
 */
function readNodes(fields) {
  const { names, parents, modes, poses } = fields;
  const connected = new Set(fields.connected);
  const objects = new Set(fields.objects);
  check(names.length > 0 && names.length <= MAX_NODES, "number of nodes");
  return listOf(names.length, (index) => {
    const name = names[index];
    const parent = index - parents[index];
    const mode = modes[modes.length > 1 ? index : 0];
    check(typeof name === "string" && isIndex(parent + 1, index + 1), "node");
    check([...EULER_ORDERS, QUATERNION, AXIS_ANGLE].includes(mode), "rotation mode");
    const atRest = [0, 0, 0, +(mode === QUATERNION), 0, +(mode === AXIS_ANGLE), 0, 1, 1, 1];
    return {
      name,
      parent,
      mode,
      rest: [],
      tail: [],
      pose: numbers(poses?.[index] ?? atRest, 10),
      connected: connected.has(index),
      isObject: objects.has(index),
    };
  });
}

/**
 * @param {number} value
 * @param {number} length
 */
function isIndex(value, length) {
  return Number.isInteger(value) && value >= 0 && value < length;
}

/**
 * @param {Reader} reader
 * @param {KpkNode[]} nodes
 */
function readRestPose(reader, nodes) {
  const count = nodes.length;
  const decimals = reader.signed(22);
  const turnDecimals = reader.count(22);
  const lengths = [3 * count, count, 3 * reader.count(count), count, reader.count(3 * count)];
  const [offsets, turnKinds, turns, tailKinds, tails] = readLists(reader, lengths, [0, 2, 4]);
  const offsetOf = (/** @type {number} */ node) => offsets.slice(3 * node, 3 * node + 3);

  nodes.forEach((node, index) => {
    const kind = turnKinds[index];
    check(kind <= 4 && tailKinds[index] <= 2, "rest pose");
    const turn = kind ? shift(turns.splice(0, 3), turnDecimals) : [0, 0, 0];
    turn.splice(Math.max(kind - 1, 0), 0, 1);
    const quaternion = Float64Array.from(turn);
    toQuaternion(QUATERNION, quaternion, quaternion);
    const pose = Float64Array.of(...shift(offsetOf(index), decimals), ...turn, 1, 1, 1);
    node.rest = [...poseMatrix(pose, quaternion, new Float64Array(12))];
  });
  childrenOf(nodes).forEach((children, index) => {
    let tail = meanOffset(nodes, children);
    if (tailKinds[index] === 1) {
      const square = sum(offsetOf(children[0]).map((number) => number * number));
      tail = shift([0, tails.splice(0, 1)[0] + Math.floor(Math.sqrt(square)), 0], decimals);
    } else if (tailKinds[index] === 2) {
      tail = shift(tails.splice(0, 3), decimals);
    }
    nodes[index].tail = numbers(tail, 3);
  });
}

/**
 * @param {number[]} values
 * @param {number} decimals
 */
function shift(values, decimals) {
  const power = Number(`1e${Math.abs(decimals)}`);
  return values.map((value) => (decimals < 0 ? value * power : value / power));
}

/** @param {KpkNode[]} nodes */
export function childrenOf(nodes) {
  /** @type {number[][]} */
  const children = nodes.map(() => []);
  nodes.forEach((node, index) => children[node.parent]?.push(index));
  return children;
}

/**
 * @param {KpkNode[]} nodes
 * @param {number[]} children
 */
export function meanOffset(nodes, children) {
  return [3, 7, 11].map(
    (entry) => sum(children.map((child) => nodes[child].rest[entry])) / (children.length || 1),
  );
}

/**
 * @param {(string | (string | number | [number, string, number])[])[]} listed
 * @param {Skeleton} skeleton
 */
function readChannels(listed, { nodes }) {
  /** @type {Channel[]} */
  const channels = [];

  /**
   * @param {number} node
   * @param {string} property
   * @param {number} index
   */
  function add(node, property, index) {
    check(isIndex(node, nodes.length) && typeof property === "string", "channel");
    let size = POSE_SLOTS.has(property) ? 3 : 2 ** 15;
    if (property === "rotation") size = componentCount(nodes[node].mode);
    check(isIndex(index, size) && channels.length < MAX_CHANNELS, "channel");
    channels.push({ node, property, index });
  }

  let node = 0;
  for (const entry of listed.flat()) {
    if (typeof entry === "number") {
      node += entry;
    } else if (typeof entry === "string") {
      for (const letter of entry) {
        const slot = LETTERS.indexOf(letter);
        if (letter === " ") node++;
        else if (slot < 3) add(node, "location", slot);
        else if (slot < 7) add(node, "rotation", slot - 3);
        else add(node, "scale", slot - 7);
      }
    } else {
      add(...entry);
    }
  }
  check(channels.length, "channel");
  return channels;
}

/** @param {unknown} listed */
function readMarkers(listed) {
  return (Array.isArray(listed) ? listed : [])
    .filter((entry) => typeof entry?.[0] === "string" && Number.isFinite(entry[1]))
    .map(([name, frame]) => ({ name, frame }));
}
