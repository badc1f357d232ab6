// The releases' fixtures, and rigs that run today's bundle on them. record-state.js says what is in each.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { migrate, root } from "./bundle.js";
import { startRig } from "./rig.js";

function release(commit, folder) {
  const file = (name) => join(root, "tests/fixtures", folder, name);
  const json = (name) => JSON.parse(readFileSync(file(name)));
  const facts = json("facts.json");
  const hasLaterMigrations = readdirSync(join(root, "migrations")).length > facts.migrations;
  return { commit, file, json, hasLaterMigrations, ...facts };
}

export const FIRST = release("de600b7", "release-0.1.0");
export const SECOND = release("071718b", "release-071718b");
export const RELEASES = [FIRST, SECOND];

/** Today's bundle on a release's state. The origin is down, so every answer comes from what was stored. */
export async function upgraded(t, release, { migrated = true, ...options } = {}) {
  const [state, startAt, vars] = [release.file("state.tar.gz"), release.endedAt, release.vars];
  const rig = await startRig(t, { isolates: 2, state, r2: true, migrated: false, startAt, vars, ...options });
  if (migrated) await migrate(await rig.database(), { after: release.migrations });
  rig.origin.fault = "drop";
  return rig;
}

/** The moments at which reads must work: after the later migrations and, if there are any, before them. */
export const stagesOf = (release) => [
  { stage: `${release.commit}, migrated`, migrated: true },
  ...(release.hasLaterMigrations ? [{ stage: `${release.commit}, not yet migrated`, migrated: false }] : []),
];
