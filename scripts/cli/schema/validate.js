// `weir validate`: checks files against a schema, with no Worker.
import { statSync } from "node:fs";
import { basename } from "node:path";
import { Stop } from "../../lib/commands.js";
import { repeated } from "../connection.js";
import { Files } from "../git/files.js";
import { readFolder } from "../git/folder.js";
import { isObject } from "../json/text.js";
import { DEFAULTS, layerName, OVERRIDE } from "../layers/names.js";
import { counted, firstOf, print, violationInWords, warningsInWords } from "../print.js";
import { servedViolations } from "./served.js";

/** @import { Command } from "commander" */
/** @import { Contents } from "../git/folder.js" */

/** Files that were named one by one, as if they were a collection's folder. @param {string[]} paths @param {{ schema?: string, layer?: string[] }} options @param {Files} files @returns {Promise<Contents>} */
async function looseFiles(paths, { schema, layer = [] }, files) {
  const layers = new Map();
  for (const path of layer) {
    const own = layerName(basename(path).replace(/\.json$/i, ""));
    const file = files.layer(path);
    if (file) layers.set(layers.has(own) ? path : own, file);
  }
  const labels = { layers: [...layers.keys()].filter((name) => name !== DEFAULTS && name !== OVERRIDE) };
  const records = new Map(
    paths.flatMap((path) => {
      const file = files.json(path);
      return file ? [[path, { ...file, labels }]] : [];
    }),
  );
  return {
    name: "",
    schema: schema === undefined ? undefined : await files.schema(schema),
    layers,
    records,
    hasLabels: true,
  };
}

/** Each violation, with the file that it was found in. @param {Contents} contents */
function violationsIn({ schema, layers = new Map(), records = new Map() }) {
  if (!schema) return [];
  const values = new Map([...layers].map(([name, { text }]) => [name, JSON.parse(text)]));
  const ofLayers = [...layers].flatMap(([layer, { path }]) =>
    schema.compiled.ofLayer(values.get(layer)).map((violation) => ({ file: path, layer, ...violation })),
  );
  // A layer's fault is named once, and not again for each record that has the layer.
  const isNamed = (/** @type {import("weir/admin").Violation} */ { layer, pointer, detail }) =>
    ofLayers.some((own) => own.layer === layer && own.pointer === pointer && own.detail === detail);
  const ofRecords = [...records.values()].flatMap(({ path, text, labels }) =>
    servedViolations(schema.compiled, values, labels.layers ?? [], JSON.parse(text))
      .filter((violation) => !isNamed(violation))
      .map((violation) => ({ file: path, ...violation })),
  );
  return [...ofLayers.map(({ layer, ...violation }) => violation), ...ofRecords];
}

/** @param {Contents} contents */
function warningsOf({ name, schema, layers, records = new Map() }) {
  const named = new Set([...records.values()].flatMap(({ labels }) => labels.layers ?? []));
  const unmerged = layers?.size ? [...records.values()].filter(({ text }) => !isObject(JSON.parse(text))) : [];
  return [
    ...(schema ? [] : [`${name ? `${name} has` : "there is"} no schema, so the files were only read as JSON`]),
    ...[...named].filter((layer) => !layers?.has(layer)).map((layer) => `${name} has no file for the layer ${layer}`),
    ...unmerged.map(({ path }) => `${path} is not merged with any layer, since it is not a JSON object`),
  ];
}

/** @param {Command} program */
export function addValidateCommand(program) {
  program
    .command("validate")
    .description("check records, with their layers, against a schema. It needs no Worker")
    .argument("<paths...>", "a folder as `weir apply` takes it, or records' files")
    .option("--schema <file>", "the JSON Schema for the files")
    .option("--layer <file>", "a layer for the files, the lowest first; may be repeated", repeated)
    .option("--json", "print JSON, for scripts")
    .action(async (/** @type {string[]} */ paths, options) => {
      const folder = paths.find((path) => statSync(path).isDirectory());
      if (folder && (paths.length > 1 || options.schema || options.layer))
        throw new Stop("give one folder, which has its own schemas and layers, or else files");
      const files = new Files();
      const all = folder ? await readFolder(folder, files) : [await looseFiles(paths, options, files)];
      const [errors, { problems, count }] = [all.flatMap(violationsIn), files];
      const warnings = [...files.warnings, ...(problems.length > 0 ? [] : all.flatMap(warningsOf))];
      const faults = [
        ...problems,
        ...errors.map(({ file, ...violation }) => violationInWords({ ...violation, id: file })),
      ];
      print(options, { valid: faults.length === 0, files: count, problems, errors, warnings }, () => [
        ...firstOf(faults, 200),
        ...warningsInWords(warnings),
        `Checked ${counted(count, "file")}: ${faults.length === 0 ? "no faults" : counted(faults.length, "fault")}.`,
      ]);
      if (faults.length > 0) process.exitCode = 1;
    });
}
