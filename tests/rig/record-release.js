// Keeps what a release stores, answers and offers, for the tests that upgrade from it.
//
//     node tests/rig/record-release.js <a built checkout of the release> <fixture folder>
//
// A file that the folder already has is never replaced. The fixtures were made from these commits:
//
//     de600b7   tests/fixtures/release-0.1.0
//     071718b   tests/fixtures/release-071718b
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { surfaceOf } from "./package-surface.js";
import { recordState } from "./record-state.js";

const [checkout, folder] = process.argv.slice(2).map((path) => resolve(path));
const read = (file) => readFileSync(join(checkout, file), "utf8");

function keep(file, content) {
  const isRaw = typeof content === "string" || Buffer.isBuffer(content);
  if (existsSync(join(folder, file))) return console.log(`${file} is there already`);
  writeFileSync(join(folder, file), isRaw ? content : `${JSON.stringify(content, null, 2)}\n`);
}

/** The vars, secrets and collection fields in the settings page, which a test holds to what the source reads. */
function settingNames() {
  const blocks = read("docs/settings.md").split("\n\n");
  const tables = blocks.filter((block) => /^\| (Name|Setting|Secret|Field) \|/.test(block));
  const firstCells = tables.flatMap((table) => table.split("\n").map((row) => row.split("|")[1]));
  return firstCells.join(" ").match(/(?<=`)\w+(?=`)/g);
}

mkdirSync(folder, { recursive: true });
keep("wrangler.toml", read("wrangler.toml"));
keep("settings.json", settingNames());
keep("surface.json", await surfaceOf(checkout));
if (!existsSync(join(folder, "state.tar.gz"))) await recordState(checkout, folder, keep);
