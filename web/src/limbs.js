// Puts planted feet back on their contacts, by damped least squares (Wampler, "Manipulator Inverse
// Kinematic Solutions Based on Vector Formulations and Damped Least-Squares Methods").

import { findGoals } from "./contacts.js";
import { check } from "./errors.js";
import { FORMS } from "./layout.js";
import { listOf } from "./math.js";
import { poseAt, poseChannels } from "./poses.js";
import { poseMatrix, toQuaternion } from "./rotations.js";

/** @import { Clip, KpkNode } from "../types/index.js" */
/** @import { Contacts } from "./contacts.js" */
/** @import { Layout } from "./layout.js" */

/**
 * @typedef {object} PosedNode
 * @property {number[]} pose
 * @property {number[]} frame Its world matrix before its own pose.
 * @property {number[]} world
 */

const DAMPING = 0.07;
/** Height is what a straight leg cannot correct, so it counts for less. */
const HEIGHT_WEIGHT = 0.25;
/** The change of a component over which its angular rate is measured. */
const NUDGE = 1e-5;

/**
 * Changes the rotations of a clip's limbs in place.
 * @param {Contacts} contacts
 * @param {Layout} layout
 * @param {Clip} clip
 * @param {Int32Array} places The place of each of the clip's samples.
 */
export function plantFeet(contacts, layout, clip, places) {
  const { nodes, up } = clip.skeleton;
  const channelsOf = poseChannels(clip);
  const chains = contacts.sites.map((site) => chainTo(nodes, site.node));
  const needed = [...new Set(chains.flat())];
  const limbs = findLimbs(contacts, layout, clip, chains);
  const axisWeights = ["X", "Y", "Z"].map((axis) => (axis === up ? HEIGHT_WEIGHT : 1));

  /** @param {number} sample */
  function poseSample(sample) {
    /** @type {PosedNode[]} */
    const posed = [];
    for (const node of needed) {
      const { parent, rest, mode } = nodes[node];
      const pose = poseAt(clip, node, channelsOf[node], sample);
      const frame = parent < 0 ? rest : multiply(posed[parent].world, rest);
      posed[node] = { pose, frame, world: multiply(frame, poseMatrix(pose, mode)) };
    }
    const points = contacts.sites.map(({ node, isTip }) =>
      transform(posed[node].world, isTip ? nodes[node].tail : [0, 0, 0], 1),
    );
    return { posed, points };
  }

  const placeCount = places[places.length - 1] - places[0] + 1;
  const paths = chains.map(() => listOf(3, () => new Float64Array(placeCount)));
  for (let sample = places.length - 1; sample >= 0; sample--) {
    poseSample(sample).points.forEach((point, site) => {
      for (let axis = 0; axis < 3; axis++)
        paths[site][axis][places[sample] - places[0]] = point[axis];
    });
  }
  const targets = contacts.sites.map((site, index) =>
    findGoals(contacts, site.contacts, paths[index], places[0]),
  );

  for (let sample = 0; sample < places.length; sample++) {
    const place = places[sample] - places[0];
    const planted = limbs.filter((limb) => limb.sites.some((site) => targets[site].weights[place]));
    for (let round = 0; round < contacts.rounds && planted.length; round++) {
      const { posed, points } = poseSample(sample);
      for (const { sites, joints } of planted) {
        const weights = [];
        const misses = [];
        for (const site of sites) {
          for (let axis = 0; axis < 3; axis++) {
            weights.push(axisWeights[axis] * targets[site].weights[place]);
            misses.push(targets[site].goals[axis][place] - points[site][axis]);
          }
        }
        const columns = joints.map(({ node, index, moved }) =>
          jacobianColumn(posed[node], nodes[node].mode, index, moved, points),
        );
        solveDamped(columns, misses, weights).forEach((turn, joint) => {
          clip.values[joints[joint].channel][sample] += turn;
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
 * Gives the sites of each limb, and the rotation channels that may turn for them. Each channel
 * lists the limb's sites, with -1 for those that it does not move.
 * @param {Contacts} contacts
 * @param {Layout} layout
 * @param {Clip} clip
 * @param {number[][]} chains
 */
function findLimbs(contacts, layout, clip, chains) {
  const rotations = clip.channels
    .map((channel, index) => ({ ...channel, channel: index }))
    .filter(({ property }) => property === "rotation");
  const isCoded = (/** @type {{ channel: number }} */ { channel }) =>
    layout.fixed[channel] === undefined;
  const codedNodes = new Set(rotations.filter(isCoded).map(({ node }) => node));
  const free = rotations.filter(
    (own) => isCoded(own) || (layout.parts[FORMS]?.[own.node] && codedNodes.has(own.node)),
  );
  return [...new Set(contacts.sites.map((site) => site.limb))].map((top) => {
    const sites = [...chains.keys()].filter((site) => contacts.sites[site].limb === top);
    check(sites.length <= 16 && sites.every((site) => chains[site].includes(top)), "limb");
    const joints = free
      .map((own) => ({
        ...own,
        moved: sites.map((site) =>
          own.node >= top && chains[site].includes(own.node) ? site : -1,
        ),
      }))
      .filter(({ moved }) => moved.some((site) => site >= 0));
    check(joints.length <= 64, "limb");
    return { sites, joints };
  });
}

/**
 * Gives how fast one rotation channel moves each site along each axis, how far the farthest is from
 * the joint, and how fast the channel turns.
 * @param {PosedNode} joint
 * @param {string} mode
 * @param {number} index
 * @param {number[]} moved
 * @param {number[][]} points
 */
function jacobianColumn({ pose, frame, world }, mode, index, moved, points) {
  const rotation = pose.slice(3, 7);
  rotation[index] -= NUDGE;
  const [a, b, c, d] = toQuaternion(mode, rotation);
  rotation[index] += 2 * NUDGE;
  const [w, x, y, z] = toQuaternion(mode, rotation);
  // The vector part of the turn from one to the other is the angular rate times the nudge.
  const turn = [
    x * a - w * b - y * d + z * c,
    y * a - w * c - z * b + x * d,
    z * a - w * d - x * c + y * b,
  ];
  const factor = 1 / (NUDGE * Math.cbrt(determinant(frame)) || Infinity);
  const [sx, sy, sz] = transform(frame, turn, 0).map((value) => value * factor);

  const rates = [];
  let reach = 0;
  for (const site of moved) {
    if (site < 0) {
      rates.push(0, 0, 0);
      continue;
    }
    const ax = points[site][0] - world[3];
    const ay = points[site][1] - world[7];
    const az = points[site][2] - world[11];
    rates.push(sy * az - sz * ay, sz * ax - sx * az, sx * ay - sy * ax);
    reach = Math.max(reach, Math.sqrt(ax * ax + ay * ay + az * az));
  }
  return { rates, reach, squaredSpin: sx * sx + sy * sy + sz * sz };
}

/**
 * Solves the normal equations by Gauss-Jordan elimination.
 * @param {ReturnType<typeof jacobianColumn>[]} columns
 * @param {number[]} misses
 * @param {number[]} weights
 */
function solveDamped(columns, misses, weights) {
  const count = columns.length;
  const limbReach = Math.max(...columns.map((column) => column.reach));
  const matrix = columns.map(({ rates, reach, squaredSpin }, row) => {
    const entries = [];
    for (let column = 0; column <= count; column++) {
      const other = column < count ? columns[column].rates : misses;
      let total = 0;
      for (let at = 0; at < rates.length; at++) {
        total += rates[at] * other[at] * weights[at] * weights[at];
      }
      entries.push(total);
    }
    entries[row] += DAMPING ** 2 * reach * limbReach * Math.max(squaredSpin, 1) || 1;
    return entries;
  });
  matrix.forEach((pivotRow, pivot) => {
    for (const row of matrix) {
      if (row === pivotRow) continue;
      const factor = row[pivot] / pivotRow[pivot];
      for (let column = pivot; column <= count; column++) row[column] -= factor * pivotRow[column];
    }
  });
  return matrix.map((row, index) => row[count] / row[index]);
}

/**
 * @param {number[]} a
 * @param {number[]} b
 */
function multiply(a, b) {
  const product = [];
  for (let row = 0; row < 12; row += 4) {
    for (let column = 0; column < 4; column++) {
      const turned = a[row] * b[column] + a[row + 1] * b[column + 4] + a[row + 2] * b[column + 8];
      product.push(column === 3 ? turned + a[row + 3] : turned);
    }
  }
  return product;
}

/**
 * @param {number[]} matrix
 * @param {number[]} vector
 * @param {number} w 1 for a point, or 0 for a direction.
 */
function transform(matrix, [x, y, z], w) {
  return [0, 4, 8].map(
    (row) => matrix[row] * x + matrix[row + 1] * y + matrix[row + 2] * z + matrix[row + 3] * w,
  );
}

/** @param {number[]} m */
function determinant(m) {
  return (
    m[0] * (m[5] * m[10] - m[6] * m[9]) -
    m[1] * (m[4] * m[10] - m[6] * m[8]) +
    m[2] * (m[4] * m[9] - m[5] * m[8])
  );
}
