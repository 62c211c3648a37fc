// Puts planted feet back on their contacts, by damped least squares (Wampler, "Manipulator Inverse
// Kinematic Solutions Based on Vector Formulations and Damped Least-Squares Methods").

import { findGoals } from "./contacts.js";
import { check } from "./errors.js";
import { FORMS } from "./layout.js";
import { listOf } from "./math.js";
import { NodePose, poseChannels } from "./poses.js";
import { poseMatrix, toQuaternion } from "./rotations.js";

/** @import { Clip, KpkNode } from "../types/index.js" */
/** @import { Contacts } from "./contacts.js" */
/** @import { Layout } from "./layout.js" */

const DAMPING = 0.07;
/** Height is what a straight leg cannot correct, so it counts for less. */
const HEIGHT_WEIGHT = 0.25;
/** The change of a component over which its angular rate is measured. */
const NUDGE = 2 ** -26;

/** A node between the root and a site, with its matrices on the present sample. */
class Joint extends NodePose {
  /** Its world matrix before its own pose. */
  frame = new Float64Array(12);
  world = new Float64Array(12);
}

const matrix = new Float64Array(12);
const nudged = new Float64Array(4);
const spin = new Float64Array(3);

/**
 * Changes the rotations of a clip's limbs in place.
 * @param {Contacts} contacts
 * @param {Layout} layout
 * @param {Clip} clip
 * @param {Int32Array} places The place of each of the clip's samples.
 */
export function plantFeet(contacts, layout, clip, places) {
  const { nodes, up } = clip.skeleton;
  const { sites } = contacts;
  const chains = sites.map((site) => chainTo(nodes, site.node));
  const joints = poseChannels(clip).map((channels, node) => new Joint(clip, node, channels));
  const rests = nodes.map((node) => Float64Array.from(node.rest));
  const points = sites.map(() => new Float64Array(3));
  const limbs = findLimbs(contacts, layout, clip, chains);

  /**
   * Poses some nodes, parents first, and finds where the sites are.
   * @param {number[]} chain
   * @param {number} sample
   */
  function pose(chain, sample) {
    for (const node of chain) {
      const { numbers, quaternion, frame, world } = joints[node].moveTo(sample);
      const { parent } = nodes[node];
      if (parent < 0) frame.set(rests[node]);
      else multiply(joints[parent].world, rests[node], frame);
      multiply(frame, poseMatrix(numbers, quaternion, matrix), world);
    }
    sites.forEach(({ node, isTip }, site) => {
      const { world } = joints[node];
      for (let axis = 0; axis < 3; axis++) {
        const tail = isTip ? turned(world, axis, nodes[node].tail) : 0;
        points[site][axis] = world[4 * axis + 3] + tail;
      }
    });
  }

  const everyChain = [...new Set(chains.flat())];
  const placeCount = places[places.length - 1] - places[0] + 1;
  const paths = sites.map(() => listOf(3, () => new Float64Array(placeCount)));
  for (let sample = places.length - 1; sample >= 0; sample--) {
    pose(everyChain, sample);
    points.forEach((point, site) => {
      for (let axis = 0; axis < 3; axis++)
        paths[site][axis][places[sample] - places[0]] = point[axis];
    });
  }
  const targets = sites.map((site, index) =>
    findGoals(contacts, site.contacts, paths[index], places[0]),
  );

  const upAxis = "XYZ".indexOf(up);
  for (let sample = 0; sample < places.length; sample++) {
    const place = places[sample] - places[0];
    const planted = limbs.filter((limb) => limb.sites.some((site) => targets[site].weights[place]));
    for (let round = 0; round < contacts.rounds && planted.length; round++) {
      pose(planted.length > 1 ? everyChain : planted[0].chain, sample);
      for (const limb of planted) {
        limb.sites.forEach((site, number) => {
          const { weights, goals } = targets[site];
          for (let axis = 0; axis < 3; axis++) {
            limb.weights[3 * number + axis] =
              weights[place] * (axis === upAxis ? HEIGHT_WEIGHT : 1);
            limb.misses[3 * number + axis] = goals[axis][place] - points[site][axis];
          }
        });
        for (const column of limb.columns) updateColumn(column, joints[column.node], points);
        solveDamped(limb);
        limb.columns.forEach(({ channel, equation }, row) => {
          clip.values[channel][sample] += equation[limb.columns.length] / equation[row];
        });
      }
    }
  }
}

/**
 * Lists a node and its ancestors, from the root down.
 * @param {KpkNode[]} nodes
 * @param {number} node
 */
function chainTo(nodes, node) {
  const chain = [];
  for (; node >= 0; node = nodes[node].parent) chain.push(node);
  return chain.reverse();
}

/**
 * @typedef {ReturnType<typeof findLimbs>[number]} Limb
 * @typedef {Limb["columns"][number]} Column One rotation channel's column of the Jacobian.
 */

/**
 * Gives the sites of each limb, and a column for each rotation channel that may turn for them.
 * @param {Contacts} contacts
 * @param {Layout} layout
 * @param {Clip} clip
 * @param {number[][]} chains
 */
function findLimbs(contacts, layout, clip, chains) {
  const rotations = clip.channels
    .map((own, channel) => ({ ...own, channel, isCoded: layout.fixed[channel] === undefined }))
    .filter(({ property }) => property === "rotation");
  const codedNodes = new Set(rotations.filter((own) => own.isCoded).map((own) => own.node));
  const free = rotations.filter(
    ({ node, isCoded }) => isCoded || (layout.parts[FORMS]?.[node] && codedNodes.has(node)),
  );
  return [...new Set(contacts.sites.map((site) => site.limb))].map((top) => {
    const sites = [...chains.keys()].filter((site) => contacts.sites[site].limb === top);
    const chain = [...new Set(sites.flatMap((site) => chains[site]))];
    const own = free.filter(
      ({ node }) => chain.includes(node) && chainTo(clip.skeleton.nodes, node).includes(top),
    );
    check(sites.length <= 16 && own.length <= 64, "limb");
    const byAxisAndSite = () => new Float64Array(3 * sites.length);
    const columns = own.map(({ node, index, channel }) => ({
      node,
      index,
      channel,
      /** The limb's sites, with -1 for those that the channel does not move. */
      moved: sites.map((site) => (chains[site].includes(node) ? site : -1)),
      rates: byAxisAndSite(),
      /** The distance from the joint to the farthest of those sites. */
      reach: 0,
      squaredSpin: 0,
      /** The channel's row of the normal equations, and last their right side. */
      equation: new Float64Array(own.length + 1),
    }));
    return { sites, chain, columns, weights: byAxisAndSite(), misses: byAxisAndSite() };
  });
}

/**
 * Finds how fast a channel turns in the present pose, and how fast that moves each site.
 * @param {Column} column
 * @param {Joint} joint
 * @param {Float64Array[]} points
 */
function updateColumn(column, { mode, rotation, quaternion, frame, world }, points) {
  nudged.set(rotation);
  nudged[column.index] += NUDGE;
  toQuaternion(mode, nudged, nudged);
  // The vector part of the turn to the nudged rotation is half of the angle that it turns by.
  for (let i = 0; i < 3; i++) {
    const j = 1 + ((i + 1) % 3);
    const k = 1 + ((i + 2) % 3);
    const along = nudged[1 + i] * quaternion[0] - nudged[0] * quaternion[1 + i];
    spin[i] = along - nudged[j] * quaternion[k] + nudged[k] * quaternion[j];
  }
  const factor = 2 / (NUDGE * Math.cbrt(determinant(frame)) || Infinity);
  const sx = turned(frame, 0, spin) * factor;
  const sy = turned(frame, 1, spin) * factor;
  const sz = turned(frame, 2, spin) * factor;
  column.squaredSpin = sx * sx + sy * sy + sz * sz;
  column.reach = 0;

  const { moved, rates } = column;
  for (let number = 0; number < moved.length; number++) {
    if (moved[number] < 0) continue;
    const point = points[moved[number]];
    const x = point[0] - world[3];
    const y = point[1] - world[7];
    const z = point[2] - world[11];
    rates[3 * number] = sy * z - sz * y;
    rates[3 * number + 1] = sz * x - sx * z;
    rates[3 * number + 2] = sx * y - sy * x;
    column.reach = Math.max(column.reach, Math.sqrt(x * x + y * y + z * z));
  }
}

/**
 * Sets up the normal equations, and makes them diagonal by Gauss-Jordan elimination.
 * @param {Limb} limb
 */
function solveDamped({ columns, weights, misses }) {
  const count = columns.length;
  let limbReach = 0;
  for (const { reach } of columns) limbReach = Math.max(limbReach, reach);
  for (let row = 0; row < count; row++) {
    const { rates, reach, squaredSpin, equation } = columns[row];
    for (let other = row; other <= count; other++) {
      const others = other < count ? columns[other].rates : misses;
      let total = 0;
      for (let at = 0; at < rates.length; at++) {
        total += rates[at] * others[at] * weights[at] * weights[at];
      }
      equation[other] = total;
      if (other < count) columns[other].equation[row] = total;
    }
    equation[row] += DAMPING ** 2 * reach * limbReach * Math.max(squaredSpin, 1) || 1;
  }
  for (let pivot = 0; pivot < count; pivot++) {
    const pivotRow = columns[pivot].equation;
    for (const { equation } of columns) {
      if (equation === pivotRow) continue;
      const factor = equation[pivot] / pivotRow[pivot];
      for (let at = pivot + 1; at <= count; at++) equation[at] -= factor * pivotRow[at];
    }
  }
}

/**
 * @param {Float64Array} a
 * @param {Float64Array} b
 * @param {Float64Array} product Receives the result.
 */
function multiply(a, b, product) {
  for (let row = 0; row < 12; row += 4) {
    for (let column = 0; column < 4; column++) {
      product[row + column] =
        a[row] * b[column] + a[row + 1] * b[column + 4] + a[row + 2] * b[column + 8];
    }
    product[row + 3] += a[row + 3];
  }
}

/**
 * Gives one component of a direction that a matrix has turned.
 * @param {Float64Array} m
 * @param {number} axis
 * @param {ArrayLike<number>} vector
 */
function turned(m, axis, vector) {
  return m[4 * axis] * vector[0] + m[4 * axis + 1] * vector[1] + m[4 * axis + 2] * vector[2];
}

/** @param {Float64Array} m */
function determinant(m) {
  return (
    m[0] * (m[5] * m[10] - m[6] * m[9]) -
    m[1] * (m[4] * m[10] - m[6] * m[8]) +
    m[2] * (m[4] * m[9] - m[5] * m[8])
  );
}
