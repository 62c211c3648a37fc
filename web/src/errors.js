export class KpkError extends Error {
  name = "KpkError";
}

/**
 * Refuses bytes that no encoder wrote.
 * @param {unknown} condition
 * @param {string} what The part of the file that is wrong unless the condition holds.
 * @returns {asserts condition}
 */
export function check(condition, what) {
  if (!condition) throw new KpkError(`The .kpk data is damaged: bad ${what}`);
}

/**
 * Makes the error for a sound file that only Kinepack itself decodes.
 * @param {string} what
 */
export function unsupported(what) {
  return new KpkError(
    `This player does not decode ${what}. Convert the file with: ` +
      "kinepack compress IN -o OUT.kpk --method wavelet (and --action NAME for one of several clips)",
  );
}

/**
 * Refuses to allocate more values than the caller allows.
 * @param {number} values
 * @param {number} maxValues
 */
export function checkSize(values, maxValues) {
  if (values > maxValues) {
    throw new KpkError(
      `The .kpk data is too large: ${values} values are over the limit of ${maxValues}. ` +
        "Decode a range of frames, or raise maxValues",
    );
  }
}
