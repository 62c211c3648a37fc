// Rotations in the format's modes. A quaternion is (w, x, y, z), and a matrix is the top three rows
// of a 4 × 4 one, row by row.

export const EULER_ORDERS = ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX"];
export const QUATERNION = "QUATERNION";
export const AXIS_ANGLE = "AXIS_ANGLE";
/** The axis times the angle. No node has this mode, but a rotation may be coded in it. */
export const VECTOR = "VECTOR";

/**
 * The axes of an Euler order as they are applied, and 1 or -1 for an even or an odd order.
 * @typedef {{ i: number, j: number, k: number, parity: number }} EulerAxes
 */

/** @type {Map<string, EulerAxes>} */
const EULER_AXES = new Map(
  EULER_ORDERS.map((order) => {
    const [i, j, k] = [...order].map((letter) => "XYZ".indexOf(letter));
    return [order, { i, j, k, parity: j === (i + 1) % 3 ? 1 : -1 }];
  }),
);

/** @param {string} mode */
export function componentCount(mode) {
  return EULER_AXES.has(mode) ? 3 : 4;
}

/**
 * Finds the unit quaternion of a rotation. Its sign follows the numbers.
 * @param {string} mode
 * @param {Float64Array} numbers
 * @param {Float64Array} quaternion Receives the result.
 */
export function toQuaternion(mode, numbers, quaternion) {
  const axes = EULER_AXES.get(mode);
  if (axes) return eulerToQuaternion(axes, numbers, quaternion);
  const start = mode === VECTOR ? 0 : 1;
  const x = numbers[start];
  const y = numbers[start + 1];
  const z = numbers[start + 2];
  let w = numbers[0];
  let length = Math.sqrt(x * x + y * y + z * z + (mode === QUATERNION ? w * w : 0));
  if (!length) {
    quaternion.fill(0)[mode === QUATERNION ? 1 : 0] = 1;
    return;
  }
  if (mode === QUATERNION) {
    w /= length;
  } else {
    const angle = mode === VECTOR ? length : w;
    w = Math.cos(angle / 2);
    length /= Math.sin(angle / 2);
  }
  quaternion[0] = w;
  quaternion[1] = x / length;
  quaternion[2] = y / length;
  quaternion[3] = z / length;
}

/**
 * @param {EulerAxes} axes
 * @param {Float64Array} angles
 * @param {Float64Array} quaternion
 */
function eulerToQuaternion(axes, angles, quaternion) {
  const { i, j, k, parity } = axes;
  const ci = Math.cos(angles[i] / 2);
  const cj = Math.cos(angles[j] / 2);
  const ck = Math.cos(angles[k] / 2);
  const si = Math.sin(angles[i] / 2);
  const sj = Math.sin(angles[j] / 2);
  const sk = Math.sin(angles[k] / 2);
  quaternion[0] = ci * cj * ck + parity * si * sj * sk;
  quaternion[1 + i] = si * cj * ck - parity * ci * sj * sk;
  quaternion[1 + j] = ci * sj * ck + parity * si * cj * sk;
  quaternion[1 + k] = ci * cj * sk - parity * si * sj * ck;
}

/**
 * Rewrites a unit quaternion in a mode, in place.
 * @param {string} mode
 * @param {Float64Array} numbers
 * @param {number} twin 1 for the other way to write the same rotation.
 */
export function fromQuaternion(mode, numbers, twin) {
  const axes = EULER_AXES.get(mode);
  const w = numbers[0];
  if (axes) {
    const { i, j, k, parity } = axes;
    const a = numbers[1 + i];
    const b = numbers[1 + j];
    const c = parity * numbers[1 + k];
    const u = Math.atan2(a + c, w - b);
    const v = Math.atan2(a - c, w + b);
    const rising = Math.sqrt((w + b) * (w + b) + (a - c) * (a - c));
    const falling = Math.sqrt((w - b) * (w - b) + (a + c) * (a + c));
    const middle = 2 * Math.atan2(rising, falling) - Math.PI / 2;
    numbers[i] = u + v + twin * Math.PI;
    numbers[j] = twin ? Math.PI - middle : middle;
    numbers[k] = parity * (u - v) + twin * Math.PI;
    return;
  }
  if (mode === AXIS_ANGLE) {
    const [, x, y, z] = numbers;
    const sine = Math.hypot(x, y, z);
    const axis = sine ? [x / sine, y / sine, z / sine] : [0, 1, 0];
    numbers.set([2 * Math.atan2(sine, w), ...axis]);
  }
  for (let index = 0; twin && index < 4; index++) numbers[index] *= -1;
}

/**
 * Finds the matrix of location × rotation × scale.
 * @param {Float64Array} pose Only its location and its scale are used.
 * @param {Float64Array} quaternion
 * @param {Float64Array} matrix Receives the result.
 */
export function poseMatrix(pose, quaternion, matrix) {
  const w = quaternion[0];
  // Each row is the one before with its axes moved on by one.
  for (let i = 0, j = 1, k = 2; i < 3; j = k, k = i++) {
    const a = quaternion[1 + i];
    const b = quaternion[1 + j];
    const c = quaternion[1 + k];
    matrix[4 * i + i] = (1 - 2 * (b * b + c * c)) * pose[7 + i];
    matrix[4 * i + j] = 2 * (a * b - w * c) * pose[7 + j];
    matrix[4 * i + k] = 2 * (a * c + w * b) * pose[7 + k];
    matrix[4 * i + 3] = pose[i];
  }
  return matrix;
}
