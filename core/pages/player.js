"use strict";
// Plays the original and the chosen result side by side. Dragging turns the view.
const data = JSON.parse(document.getElementById("data").textContent);
const canvas = /** @type {HTMLCanvasElement} */ (document.getElementById("stage"));
const chooser = /** @type {HTMLSelectElement} */ (document.getElementById("result"));
const slider = /** @type {HTMLInputElement} */ (document.getElementById("time"));
const button = document.getElementById("play");
const counter = /** @type {HTMLOutputElement} */ (document.getElementById("frame"));
const pen = canvas.getContext("2d");
const rows = /** @type {HTMLElement[]} */ ([...document.querySelectorAll("#results tbody tr")]);
const unpack = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const unpackShifts = (text) => new Int16Array(unpack(text).buffer);
const original = unpack(data.original);
let shifts, turn = 0.6, started = null;

function joints(pose, shifted) {
  const step = shifted ? data.results[chooser.selectedIndex].step : 0;
  return Array.from({ length: data.joints }, (_, joint) =>
    [0, 1, 2].map((axis) => {
      const place = 3 * (pose * data.joints + joint) + axis;
      return original[place] + shifts[place] * step;
    }),
  );
}

function draw() {
  const pose = Number(slider.value), before = joints(pose, false), after = joints(pose, true);
  const centre = [0, 1, 2].map((axis) => before.reduce((sum, p) => sum + p[axis], 0) / data.joints);
  const zoom = (0.62 * canvas.height) / data.size, half = canvas.width / 2;
  const lines = (side, points, pairs, colour, width) => {
    const seen = points.map((p) => {
      const [x, y, z] = p.map((value, axis) => (value - centre[axis]) * zoom);
      const depth = z * Math.cos(turn) - x * Math.sin(turn);
      return [(side + 0.5) * half + x * Math.cos(turn) + z * Math.sin(turn), canvas.height * 0.47 - y + 0.2 * depth];
    });
    pen.beginPath();
    for (const [a, b] of pairs) {
      pen.moveTo(seen[a][0], seen[a][1]);
      pen.lineTo(seen[b][0], seen[b][1]);
    }
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" }).stroke();
  };
  const tile = data.size / 4, floor = [];
  const [x, z] = [0, 2].map((axis) => Math.round(centre[axis] / tile) * tile);
  for (let i = -2; i <= 2; i++) {
    for (const end of [-2, 2]) floor.push([x + i * tile, data.floor, z + end * tile]);
    for (const end of [-2, 2]) floor.push([x + end * tile, data.floor, z + i * tile]);
  }
  pen.clearRect(0, 0, canvas.width, canvas.height);
  for (const side of [0, 1]) {
    lines(side, floor, floor.filter((_, i) => i % 2).map((_, i) => [2 * i, 2 * i + 1]), "#d5dce3", 2);
    lines(side, before, data.sticks, side ? "#e8a25c" : "#39434e", side ? 3 : 5);
  }
  lines(1, after, data.sticks, "#1f6fb2", 5);
  Object.assign(pen, { font: "26px system-ui, sans-serif", fillStyle: "#39434e" });
  pen.fillText("Original", 24, 42);
  pen.fillText(chooser.selectedOptions[0].text, half + 24, 42, half - 48);
  counter.value = `Frame ${data.first + pose * data.stride}`;
}

function choose(index) {
  chooser.selectedIndex = index;
  shifts = unpackShifts(data.results[index].shifts);
  rows.forEach((row, number) => row.classList.toggle("chosen", number === index));
  document.querySelectorAll(".detail").forEach((detail, number) => detail.toggleAttribute("hidden", number !== index));
  draw();
}

function tick(now) {
  if (started === null) return;
  slider.valueAsNumber = Math.floor((Math.max(now - started, 0) / 1000) * data.rate) % (Number(slider.max) + 1);
  draw();
  requestAnimationFrame(tick);
}

function setPlaying(playing) {
  started = playing ? performance.now() - (1000 * slider.valueAsNumber) / data.rate : null;
  button.textContent = playing ? "Pause" : "Play";
  if (playing) requestAnimationFrame(tick);
}

button.onclick = () => setPlaying(started === null);
slider.oninput = () => (setPlaying(false), draw());
chooser.onchange = () => choose(chooser.selectedIndex);
rows.forEach((row, index) => (row.onclick = () => (choose(index), canvas.scrollIntoView({ block: "center" }))));
canvas.onpointermove = (event) => event.buttons && ((turn += event.movementX / 150), draw());
choose(data.chosen);
