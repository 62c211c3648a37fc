// Rotations in the format's modes. A quaternion is (w, x, y, z), and a matrix is the top three rows
// of a 4 × 4 one, row by row.

export const EULER_ORDERS = ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX"];
export const QUATERNION = "QUATERNION";
export const AXIS_ANGLE = "AXIS_ANGLE";
/** The axis times the angle. No node has this mode, but a rotation may be coded in it. */
export const VECTOR = "VECTOR";

/**
 * For each Euler order, its axes in the order applied, and 1 or -1 for an even or odd order.
 * @type {Record<string, number[] | undefined>}
 */
export const EULER_AXES = {
  XYZ: [0, 1, 2, 1],
  XZY: [0, 2, 1, -1],
  YXZ: [1, 0, 2, -1],
  YZX: [1, 2, 0, 1],
  ZXY: [2, 0, 1, 1],
  ZYX: [2, 1, 0, -1],
};

/** @param {string} mode */
export function componentCount(mode) {
  return EULER_AXES[mode] ? 3 : 4;
}

/**
 * Gives the unit quaternion of a rotation. Its sign follows the numbers.
 * @param {string} mode
 * @param {number[]} numbers
 */
export function toQuaternion(mode, numbers) {
  const axes = EULER_AXES[mode];
  if (axes) return eulerToQuaternion(axes, numbers);
  const [a, b, c, d] = numbers;
  if (mode === VECTOR) return aboutAxis(Math.sqrt(a * a + b * b + c * c), a, b, c);
  if (mode === AXIS_ANGLE) return aboutAxis(a, b, c, d);
  const length = Math.sqrt(a * a + b * b + c * c + d * d);
  return length ? [a / length, b / length, c / length, d / length] : [0, 1, 0, 0];
}

/**
 * @param {number} angle
 * @param {number} x
 * @param {number} y
 * @param {number} z
 */
function aboutAxis(angle, x, y, z) {
  const factor = Math.sin(angle / 2) / Math.sqrt(x * x + y * y + z * z);
  return x || y || z ? [Math.cos(angle / 2), x * factor, y * factor, z * factor] : [1, 0, 0, 0];
}

/**
 * @param {number[]} axes
 * @param {number[]} angles
 */
function eulerToQuaternion(axes, angles) {
  const [i, j, k, parity] = axes;
  const ci = Math.cos(angles[i] / 2);
  const cj = Math.cos(angles[j] / 2);
  const ck = Math.cos(angles[k] / 2);
  const si = Math.sin(angles[i] / 2);
  const sj = Math.sin(angles[j] / 2);
  const sk = Math.sin(angles[k] / 2);
  const quaternion = [ci * cj * ck + parity * si * sj * sk, 0, 0, 0];
  quaternion[1 + i] = si * cj * ck - parity * ci * sj * sk;
  quaternion[1 + j] = ci * sj * ck + parity * si * cj * sk;
  quaternion[1 + k] = ci * cj * sk - parity * si * sj * ck;
  return quaternion;
}

/**
 * Writes a unit quaternion in a mode, as its twin if that is asked for.
 * @param {string} mode
 * @param {number[]} quaternion
 * @param {number} twin 1 for the other way to write the same rotation.
 */
export function fromQuaternion(mode, quaternion, twin) {
  const axes = EULER_AXES[mode];
  const w = quaternion[0];
  if (!axes) {
    let numbers = quaternion;
    if (mode === AXIS_ANGLE) {
      const [, x, y, z] = quaternion;
      const sine = Math.sqrt(x * x + y * y + z * z);
      const angle = 2 * Math.atan2(sine, w);
      numbers = sine ? [angle, x / sine, y / sine, z / sine] : [angle, 0, 1, 0];
    }
    return twin ? numbers.map((number) => -number) : numbers;
  }
  const [i, j, k, parity] = axes;
  const a = quaternion[1 + i];
  const b = quaternion[1 + j];
  const c = parity * quaternion[1 + k];
  const u = Math.atan2(a + c, w - b);
  const v = Math.atan2(a - c, w + b);
  const rising = Math.sqrt((w + b) ** 2 + (a - c) ** 2);
  const falling = Math.sqrt((w - b) ** 2 + (a + c) ** 2);
  const middle = 2 * Math.atan2(rising, falling) - Math.PI / 2;
  const angles = [0, 0, 0];
  angles[i] = u + v + twin * Math.PI;
  angles[j] = twin ? Math.PI - middle : middle;
  angles[k] = parity * (u - v) + twin * Math.PI;
  return angles;
}

/**
 * Gives the matrix of location × rotation × scale.
 * @param {number[]} pose
 * @param {string} mode
 */
export function poseMatrix(pose, mode) {
  const [w, x, y, z] = toQuaternion(mode, pose.slice(3, 7));
  const sx = 2 * pose[7];
  const sy = 2 * pose[8];
  const sz = 2 * pose[9];
  // prettier-ignore
  return [
    (0.5 - y * y - z * z) * sx, (x * y - w * z) * sy, (x * z + w * y) * sz, pose[0],
    (x * y + w * z) * sx, (0.5 - x * x - z * z) * sy, (y * z - w * x) * sz, pose[1],
    (x * z - w * y) * sx, (y * z + w * x) * sy, (0.5 - x * x - y * y) * sz, pose[2],
  ];
}
