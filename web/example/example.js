// Loads a synthetic character and a .kpk of its clips, lists them, and plays the chosen one.

import { KpkLoader } from "kinepack/three";
import * as THREE from "three";
import { GLTFLoader } from "three/addons/loaders/GLTFLoader.js";

const canvas = /** @type {HTMLCanvasElement} */ (document.querySelector("canvas"));
const status = /** @type {HTMLElement} */ (document.querySelector("#status"));
const list = /** @type {HTMLElement} */ (document.querySelector("nav"));

try {
  const { scene: character } = await new GLTFLoader().loadAsync("character.glb");
  const clips = await new KpkLoader().setRoot(character).loadAsync("clips.kpk");

  const mixer = new THREE.AnimationMixer(character);
  for (const clip of clips) addButton(clip, () => mixer.stopAllAction().clipAction(clip).play());
  list.querySelector("button")?.click();
  status.textContent = `${clips.length} clips on a synthetic character`;
  show(character, mixer);
} catch (error) {
  status.textContent = String(error);
}

/**
 * @param {THREE.AnimationClip} clip
 * @param {() => void} play
 */
function addButton(clip, play) {
  const button = list.appendChild(document.createElement("button"));
  button.textContent = `${clip.name} (${clip.duration.toFixed(1)} s)`;
  button.onclick = () => {
    for (const other of list.children) other.ariaPressed = String(other === button);
    play();
  };
}

/**
 * Draws the character on a floor, from a camera that follows its hips.
 * @param {THREE.Object3D} character
 * @param {THREE.AnimationMixer} mixer
 */
function show(character, mixer) {
  const scene = new THREE.Scene();
  scene.background = new THREE.Color(0xe9eef2);
  const sun = new THREE.DirectionalLight(0xffffff, 2);
  sun.position.set(1, 2, 3);
  const sky = new THREE.HemisphereLight(0xffffff, 0x667788, 2);
  scene.add(character, sun, sky, makeFloor());
  scene.fog = new THREE.Fog(0xe9eef2, 5, 14);
  // A skinned mesh is culled by where it stood at first, which a walk soon leaves.
  character.traverse((object) => {
    object.frustumCulled = false;
  });

  const renderer = new THREE.WebGLRenderer({ canvas, antialias: true });
  const camera = new THREE.PerspectiveCamera(35);
  const hips = character.getObjectByName("Hips") ?? character;
  const focus = new THREE.Vector3();
  const timer = new THREE.Timer();
  renderer.setAnimationLoop(() => {
    mixer.update(timer.update().getDelta());
    if (canvas.width !== canvas.clientWidth || canvas.height !== canvas.clientHeight) {
      renderer.setSize(canvas.clientWidth, canvas.clientHeight, false);
      camera.aspect = canvas.clientWidth / canvas.clientHeight;
      camera.updateProjectionMatrix();
    }
    hips.getWorldPosition(focus).setY(0.95);
    camera.position.set(focus.x + 2, 1.5, focus.z + 3.6);
    camera.lookAt(focus);
    renderer.render(scene, camera);
  });
}

/** Makes a chequered floor, against which a walk can be seen to travel. */
function makeFloor() {
  const light = [225, 230, 235, 255];
  const dark = [190, 200, 210, 255];
  const map = new THREE.DataTexture(Uint8Array.of(...light, ...dark, ...dark, ...light), 2, 2);
  map.wrapS = THREE.RepeatWrapping;
  map.wrapT = THREE.RepeatWrapping;
  map.repeat.set(40, 40);
  map.colorSpace = THREE.SRGBColorSpace;
  map.needsUpdate = true;
  const plane = new THREE.PlaneGeometry(40, 40).rotateX(-Math.PI / 2);
  return new THREE.Mesh(plane, new THREE.MeshBasicMaterial({ map }));
}
