// node timing.js FILE.kpk
// Prints the CPU milliseconds that decoding all clips takes, the first time and at best.
import { readFileSync } from "node:fs";
import { readKpk } from "kinepack";

const data = readFileSync(process.argv[2]);
const times = [];
for (let run = 0; run < 12; run++) {
  const start = process.cpuUsage();
  for (const clip of await readKpk(data)) clip.decode();
  const { user, system } = process.cpuUsage(start);
  times.push((user + system) / 1000);
}
console.log(JSON.stringify({ first: times[0], best: Math.min(...times) }));
