// `weir types`: TypeScript for what storefronts get, from a schema.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { Stop } from "../../lib/commands.js";
import { collectionsOf, commaList, connect } from "../connection.js";
import { readJson } from "../json/read.js";
import { collectionCommand } from "../layers/change.js";
import { plain, print } from "../print.js";
import { publicSchema } from "./public.js";
import { compileSchema } from "./validator.js";

/** @import { Command } from "commander" */
/** @typedef {import("../connection.js").Connection & { collection: string, private?: string[] }} Options */

/** How the output starts. A file that starts so is an earlier one, which may be replaced. */
const MARK = "// Written by `weir types`.";

/** Gives `window.weir.config` and the events these fields. An interface cannot extend a union, but can its mapped type. @param {string} name */
const forStorefront = (name) => `
type WeirConfigFields = { [Field in keyof ${name}]: ${name}[Field] };

declare global {
  namespace Weir {
    interface Config extends WeirConfigFields {}
  }
}
`;

/** The schema, and the fields to leave out. @param {string | undefined} file @param {Options} options */
async function sourceOf(file, options) {
  const { collection, private: given } = options;
  if (file !== undefined)
    return { text: await readJson(file), hidden: given ?? (collection === "config" ? ["/ipBlocking"] : []) };
  const admin = connect(options);
  const [found] = (await collectionsOf(admin, [collection])).collections;
  return { text: (await admin.getSchema(collection)).text(), hidden: given ?? found?.privateFields ?? [] };
}

/** @param {string} text @param {string[]} hidden @param {string} collection */
async function typesOf(text, hidden, collection) {
  const { compile } = await import("json-schema-to-typescript");
  const words = collection.match(/[a-z][a-z\d]*/g) ?? ["value"];
  const name = words.map((word) => word.charAt(0).toUpperCase() + word.slice(1)).join("");
  const types = await compile({ ...publicSchema(text, hidden), title: name }, name, {
    bannerComment: `${MARK} Change the schema, and run it again.`,
    $refOptions: { resolve: { external: false, file: false, http: false } },
  });
  return collection === "config" ? types + forStorefront(name) : types;
}

/** @param {Command} program */
export function addTypesCommand(program) {
  collectionCommand(
    program,
    "types [schema]",
    "write TypeScript for the storefront's config, from a schema's file or the Worker's",
  )
    .option(
      "--private <pointers>",
      'the fields to leave out: the Worker\'s, or for a file /ipBlocking; "" for none',
      commaList,
    )
    .option("--out <file>", "where to write it, in place of standard output")
    .option("--force", "replace the file even if this command did not write it")
    .action(async (file, options) => {
      const { out, collection } = options;
      const { text, hidden } = await sourceOf(file, options);
      const odd = hidden.find((pointer) => !pointer.startsWith("/"));
      if (odd) throw new Stop(plain(`--private: expected a JSON pointer such as /billing/token, got "${odd}"`));
      await compileSchema(text, file ?? "the schema");
      const types = await typesOf(text, hidden, collection);
      if (out === undefined) return print(options, { types }, () => types.trimEnd().split("\n"));
      if (existsSync(out) && !options.force && !readFileSync(out, "utf8").startsWith(MARK))
        throw new Stop(`${out} exists, and was not written by this command; --force replaces it`);
      mkdirSync(dirname(out), { recursive: true });
      writeFileSync(out, types);
      print(options, { file: out }, () => [`Wrote ${out}.`]);
    });
}
