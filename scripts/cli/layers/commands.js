// `weir layers` and `weir schema`.
import { Option } from "commander";
import { connect, wholeNumber } from "../connection.js";
import { readJson } from "../json/read.js";
import { indented, moment, print, printValue, table } from "../print.js";
import { collectionCommand, makeChange, releaseInWords, withCheck, withDryRun } from "./change.js";
import { rollBack, showHistory } from "./history.js";
import { layerName, SCHEMA } from "./names.js";

/** @import { Command } from "commander" */
/** @import { LayerList } from "weir/admin" */

const REVISION = "by default, the latest that had another value";

/** @param {LayerList} list */
function listInWords({ layers, schema, refusedAnswers, complete }) {
  const rows = layers
    .filter(({ etag, release }) => etag || release)
    .map(({ name, revision, size, at, by, release }) => [
      name,
      revision,
      size,
      moment(at),
      by,
      release && releaseInWords(release),
    ]);
  const deleted = layers.filter(({ etag, release }) => !etag && !release).map(({ name }) => name);
  const refused = refusedAnswers.map(({ id, at }) => `${moment(at)} UTC  ${id}`);
  return [
    ...table(["Layer", "Revision", "Bytes", "Changed (UTC)", "By", "Release"], rows, "No layers."),
    ...(deleted.length > 0 ? [`Deleted, with a history: ${deleted.join(", ")}`] : []),
    schema?.etag ? `Schema: revision ${schema.revision}, ${moment(schema.at)} UTC, by ${schema.by}` : "No schema.",
    ...(refused.length > 0
      ? ["The source's answers for these broke the schema; `weir explain` says where:", ...indented(refused)]
      : []),
    ...(complete ? [] : ["The Meter did not answer, so refused answers are not known."]),
  ];
}

/** @param {Command} layers */
function addLayerSubcommands(layers) {
  collectionCommand(layers, "list", "list the layers, their releases and the schema", true).action(async (options) =>
    print(options, await connect(options).layers(options.collection), listInWords),
  );

  collectionCommand(layers, "get <name>", "print a layer's value")
    .option("--revision <number>", "an earlier value", wholeNumber)
    .addOption(new Option("--release", "the value of its release").conflicts("revision"))
    .action(async (name, options) => {
      const [admin, { collection, revision, release }] = [connect(options), options];
      if (revision !== undefined)
        return printValue(await admin.layerRevision(collection, name, revision), options.json);
      printValue(await (release ? admin.getRelease(collection, name) : admin.getLayer(collection, name)), options.json);
    });

  withCheck(
    collectionCommand(layers, "put <name> <file>", "set a layer for every shop; the file - is standard input"),
  ).action(async (given, file, options) => {
    const [admin, name, value] = [connect(options), layerName(given), await readJson(file)];
    await makeChange(admin, options, {
      name,
      proposal: { layers: [{ name, value }] },
      send: (conditions) => admin.putLayer(options.collection, name, value, conditions),
    });
  });

  withCheck(collectionCommand(layers, "delete <name>", "delete a layer, with its release")).action((given, options) => {
    const [admin, name] = [connect(options), layerName(given)];
    return makeChange(admin, options, {
      name,
      proposal: { layers: [{ name, value: null }] },
      send: (conditions) => admin.deleteLayer(options.collection, name, conditions),
    });
  });

  collectionCommand(layers, "history <name>", "list a layer's revisions, newest first").action(showHistory);
  withDryRun(collectionCommand(layers, "rollback <name>", "bring an earlier value back at once, and end any release"))
    .argument("[revision]", REVISION, wholeNumber)
    .action((name, revision, options) => rollBack(layerName(name), revision, options));
}

/** @param {Command} schema */
function addSchemaSubcommands(schema) {
  collectionCommand(schema, "get", "print the schema", true)
    .option("--revision <number>", "an earlier one", wholeNumber)
    .action(async (options) => {
      const [admin, { collection, revision }] = [connect(options), options];
      const value =
        revision === undefined ? admin.getSchema(collection) : admin.layerRevision(collection, SCHEMA, revision);
      printValue(await value, options.json);
    });

  withCheck(collectionCommand(schema, "put <file>", "set the JSON Schema; the file - is standard input")).action(
    async (file, options) => {
      const [admin, text] = [connect(options), await readJson(file)];
      await makeChange(admin, options, {
        name: SCHEMA,
        proposal: { schema: text },
        send: (conditions) => admin.putSchema(options.collection, text, conditions),
      });
    },
  );

  withCheck(collectionCommand(schema, "delete", "delete the schema")).action((options) => {
    const admin = connect(options);
    return makeChange(admin, options, {
      name: SCHEMA,
      proposal: { schema: null },
      send: (conditions) => admin.deleteSchema(options.collection, conditions),
    });
  });

  collectionCommand(schema, "history", "list the schema's revisions, newest first").action((options) =>
    showHistory(SCHEMA, options),
  );
  withDryRun(collectionCommand(schema, "rollback", "bring an earlier schema back at once"))
    .argument("[revision]", REVISION, wholeNumber)
    .action((revision, options) => rollBack(SCHEMA, revision, options));
}

/** @param {Command} program */
export function addLayerCommands(program) {
  addLayerSubcommands(
    program.command("layers").description("list, set and roll back the values that many records share"),
  );
  addSchemaSubcommands(program.command("schema").description("print, set and roll back a collection's JSON Schema"));
}
