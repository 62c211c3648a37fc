// Prints the player's tables.
import * as tables from "../../web/src/tables.js";

console.log(JSON.stringify(tables));
