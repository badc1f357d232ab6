// `weir release`.
import { InvalidArgumentError } from "commander";
import { Stop } from "../../lib/commands.js";
import { connect } from "../connection.js";
import { readJson } from "../json/read.js";
import { moment, print, table } from "../print.js";
import { collectionCommand, failedCheck, makeChange, withCheck, withDryRun } from "./change.js";
import { layerName, OVERRIDE } from "./names.js";
import { unlessForced } from "./slips.js";

/** @import { Command } from "commander" */
/** @import { Admin, Release } from "weir/admin" */

/** How far past a start may be, since clocks differ and "now" takes time to type. */
const LATEST_START_MS = 60_000;

/** @param {string} given */
function percentage(given) {
  const number = /^(\d+(?:\.\d{1,2})?) ?%?$/.exec(given.trim())?.[1];
  if (number === undefined || Number(number) > 100)
    throw new InvalidArgumentError("Expected a number from 0 to 100, with at most two decimals.");
  return Number(number);
}

/** @param {{ releases: (Release & { name: string })[], complete: boolean }} status */
function statusInWords({ releases, complete }) {
  const side = (/** @type {{ failing: number, shops: number } | undefined} */ votes) =>
    votes && `${votes.failing} of ${votes.shops}`;
  const rows = releases.map(({ name, percent, at, started, guard, votes }) => [
    name,
    `${percent}%`,
    started ? "started" : `${moment(at)} UTC`,
    guard ? "yes" : "no",
    side(votes?.release),
    side(votes?.old),
  ]);
  return [
    ...table(["Layer", "Share", "Start", "Guard", "Failing on it", "Failing on the old value"], rows, "No releases."),
    ...(complete ? [] : ["The Meter did not answer, so the guard's votes are not known."]),
  ];
}

/** @param {Admin} admin @param {string} collection @param {string} name @param {number} percent */
async function isNarrowing(admin, collection, name, percent) {
  if (percent === 0) return true;
  const { layers } = await admin.layers(collection).catch(failedCheck);
  return percent < (layers.find((layer) => layer.name === name)?.release?.percent ?? 0);
}

/** @param {Command} program */
export function addReleaseCommands(program) {
  const release = program
    .command("release")
    .description("give a layer's next value to a share of the shops, or at a set time");

  collectionCommand(release, "status", "list the releases, with the guard's votes", true).action(async (options) => {
    const { layers, complete } = await connect(options).layers(options.collection);
    const releases = layers.flatMap(({ name, release }) => (release ? [{ name, ...release }] : []));
    print(options, { releases, complete }, statusInWords);
  });

  withCheck(collectionCommand(release, "start <name> <file>", "start a release beside the layer's value"))
    .option("--percent <share>", "the share of the shops; all by default", percentage)
    .option("--at <time>", "when it starts, such as 2027-01-31T12:00:00Z")
    .option("--guard", "take it back if it makes shops fail")
    .action(async (given, file, options) => {
      const { collection, percent, at, guard } = options;
      if (percent === undefined && !at && !guard)
        throw new Stop("give --percent, --at or --guard. `weir layers put` changes a layer for every shop at once");
      if (Date.parse(at) < Date.now() - LATEST_START_MS && !options.force)
        throw unlessForced(`${at} is past, and the release would start at once.`);
      const [admin, name, value] = [connect(options), layerName(given), await readJson(file)];
      await makeChange(admin, options, {
        name,
        proposal: { layers: [{ name, value, percent, at, guard }] },
        send: (conditions) => admin.startRelease(collection, name, value, { percent, at, guard, ...conditions }),
      });
    });

  withCheck(collectionCommand(release, "set <name>", "change a release's share; at 100 it becomes the layer's value"))
    .argument("<percent>", "the share of the shops", percentage)
    .action(async (given, percent, options) => {
      const [admin, name, { collection, check }] = [connect(options), layerName(given), options];
      await makeChange(admin, options, {
        name,
        proposal: { layers: [{ name, percent }] },
        send: () => admin.setRelease(collection, name, percent),
        isWayBack: check && name !== OVERRIDE && (await isNarrowing(admin, collection, name, percent)),
      });
    });

  withDryRun(collectionCommand(release, "undo <name>", "take a release back at once")).action((given, options) => {
    const [admin, name] = [connect(options), layerName(given)];
    return makeChange(admin, options, {
      name,
      proposal: { layers: [{ name, takeBack: true }] },
      send: () => admin.takeBackRelease(options.collection, name),
      isWayBack: true,
    });
  });
}
