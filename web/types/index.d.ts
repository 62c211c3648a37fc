/** A file that is damaged, too large, or of a kind that the player does not decode. */
export class KpkError extends Error {}

/** A bone, or an object that carries bones. Its matrix is parent × rest × its pose. */
export interface KpkNode {
  name: string;
  /** The parent's index, which is lower than this node's own, or -1 for a root. */
  parent: number;
  /** The top three rows of the rest matrix in the parent's space, row by row. */
  rest: number[];
  /** The tip of the bone, in its own space. */
  tail: number[];
  /** An Euler order such as "XYZ", in which X is applied first, "QUATERNION" or "AXIS_ANGLE". */
  mode: string;
  /** Location (3), rotation (4, with w or the angle first) and scale (3) without a channel. */
  pose: number[];
  /** The location of a connected bone has no effect. */
  connected: boolean;
  isObject: boolean;
}

export interface Skeleton {
  nodes: KpkNode[];
  up: "Y" | "Z";
}

/** One animated number of a node. */
export interface Channel {
  node: number;
  /** "location", "rotation", "scale", or a Blender data path such as `key_blocks["Smile"].value`. */
  property: string;
  index: number;
}

export interface Marker {
  name: string;
  frame: number;
}

/** What is known of a clip without decoding it. */
export interface ClipInfo {
  name: string;
  skeleton: Skeleton;
  channels: Channel[];
  fps: number;
  metresPerUnit: number;
  /** The frame of each sample, in rising order. Divide by `fps` for seconds. */
  frames: Float64Array;
  markers: Marker[];
  extras: Record<string, unknown>;
}

/** Decoded motion. It is linear between samples, except where `steps` says otherwise. */
export interface Clip extends ClipInfo {
  /** For each channel, its value on each sample. Angles are in radians. */
  values: Float64Array[];
  /** For each channel that has steps, a 1 on each sample that lasts until the very next. */
  steps: (Uint8Array | undefined)[];
}

export interface StoredClip extends ClipInfo {
  /** The largest error that was measured when the clip was compressed, in millimetres. */
  maxErrorMm: number;
  /** Decodes the clip, or only the samples that the frames from `first` to `last` need. */
  decode(first?: number, last?: number): Clip;
}

export interface Limits {
  /** The most samples × channels to decode at once. The default is 2^26, which takes 512 MB. */
  maxValues?: number;
}

export type ByteSource = ReadableStream<Uint8Array> | AsyncIterable<Uint8Array>;

/** Checks a whole .kpk file and lists its clips, without decoding any. */
export function readKpk(
  data: ArrayBuffer | ArrayBufferView,
  limits?: Limits,
): Promise<StoredClip[]>;

/** Decodes a live stream, and yields a clip for each slice of frames as soon as it has arrived. */
export function readStream(source: ByteSource): AsyncGenerator<Clip, void>;
