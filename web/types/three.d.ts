import { AnimationClip, Loader, LoadingManager, Object3D } from "three";
import { ByteSource, Clip } from "./index.js";

/** What the loader puts in the `userData` of each clip. */
export interface KpkUserData {
  /** The nodes, morph targets and other properties that the clip moves and the character lacks. */
  unbound: string[];
  /** Named moments, in seconds of the clip. */
  markers: { name: string; time: number }[];
}

/** Loads the clips of a .kpk file for a character, and binds them to its nodes by name. */
export class KpkLoader extends Loader<AnimationClip[]> {
  constructor(manager?: LoadingManager);
  /** The character for `load` and `loadAsync`. */
  root: Object3D | undefined;
  /** The most samples × channels in a file or a stream. The default is 2^26. */
  maxValues: number;
  setRoot(root: Object3D): this;
  /** Gives an `AnimationClip` for each clip in the file, for the nodes under `root`. */
  parse(data: ArrayBuffer | ArrayBufferView, root?: Object3D): Promise<AnimationClip[]>;
  /** Binds one decoded clip, such as a range of frames. */
  bind(clip: Clip, root?: Object3D): AnimationClip;
  /** Yields one and the same clip each time that a live stream has made it longer. */
  stream(source: ByteSource, root?: Object3D): AsyncGenerator<AnimationClip, void>;
}
