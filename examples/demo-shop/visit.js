// `node examples/demo-shop/visit.js`, while `npm start` runs: each of the demo's shops has a visitor.
import { FLEET, visitFleet } from "./fleet.js";

const failed = await visitFleet(process.env.WEIR_URL ?? "http://127.0.0.1:8787");
console.log(`${failed} of ${FLEET.size} shops' storefronts failed.`);
