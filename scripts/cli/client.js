// `weir client`: the storefront script, for an app that carries it itself.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { root, Stop } from "../lib/commands.js";
import { print } from "./print.js";

/** @import { Command } from "commander" */

/** How the script starts. A file that starts so is an earlier copy, which may be replaced. */
export const CLIENT_MARK = "// Weir's storefront script.";

/** @param {Command} program */
export function addClientCommand(program) {
  program
    .command("client")
    .description("write the storefront script, to serve as your app's own asset")
    .argument("[file]", "where to write it, in place of standard output")
    .option("--force", "replace the file even if it is not an earlier copy of the script")
    .option("--json", "print JSON")
    .action((file, options) => {
      const script = readFileSync(join(root, "web/client.js"), "utf8");
      if (file === undefined) {
        process.stdout.write(options.json ? `${JSON.stringify({ script })}\n` : script);
        return;
      }
      if (existsSync(file) && !options.force && !readFileSync(file, "utf8").startsWith(CLIENT_MARK))
        throw new Stop(`${file} exists, and is not Weir's script; --force replaces it`);
      mkdirSync(dirname(file), { recursive: true });
      writeFileSync(file, script);
      print(options, { file }, () => [`Wrote ${file}. Its tag needs data-url, the address of Weir's API.`]);
    });
}
