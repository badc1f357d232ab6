// Gives the demo's fleet its plans and its schema, and then a bad release that takes itself back.
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { createAdmin } from "weir/admin";
import { FLEET, PLANS, visitFleet } from "./fleet.js";

/** @param {string} path */
const file = (path) => readFileSync(new URL(path, import.meta.url), "utf8");

/** @param {string} url Weir's @param {string} token */
export async function showBadRelease(url, token) {
  const weir = createAdmin({ url, token });
  // What the reader has changed since an earlier run stays.
  if ((await weir.layers("config")).schema)
    return console.log("The demo's plans are there already: see docs/layers.md.");

  for (const plan of PLANS) await weir.putLayer("config", plan, file(`plans/config/layers/${plan}.json`));
  await weir.putSchema("config", file("plans/config/schema.json"));
  await visitFleet(url);
  console.log(`${FLEET.size} more shops are on the plans ${PLANS.join(", ")}, which are layers. They have a schema.`);

  await weir.startRelease("config", "pro", file("next-pro.json"), { percent: 50, guard: true });
  console.log(`A guarded release of pro has gone to half of its shops, and ${await visitFleet(url)} of them fail.`);
  for (let second = 0; second < 90; second++) {
    await sleep(1000);
    const [latest] = await weir.layerHistory("config", "pro");
    if (latest?.by !== "guard") continue;
    return console.log(
      `The guard has taken it back: ${latest.note}.\nNow ${await visitFleet(url)} fail. Health tells of it for an hour; docs/layers.md does the same by hand.`,
    );
  }
  throw new Error("the release was not taken back");
}
