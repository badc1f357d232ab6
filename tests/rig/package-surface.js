// What a checkout's package offers to scripts and programs: its entry points, commands and exported names.
// record-release.js keeps a release's, and tests/tooling/released-package.test.js compares today's with it.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

/** Runs scripts/weir.js up to the point where it would parse, and prints what it has declared to commander. */
const PRINT_COMMANDS = `
  import { Command } from "commander";
  const describe = (command, name) => [
    [name, {
      defaultCommand: command._defaultCommandName ?? undefined,
      arguments: command.registeredArguments.map((argument) => ({
        name: argument.name(), isRequired: argument.required, isList: argument.variadic, default: argument.defaultValue,
      })),
      options: Object.fromEntries(command.options.map((option) => [option.long, {
        takesValue: option.required, isRequired: option.mandatory,
        choices: option.argChoices, default: option.defaultValue, env: option.envVar,
      }])),
    }],
    ...command.commands.flatMap((child) => describe(child, name + " " + child.name())),
  ];
  Command.prototype.parseAsync = function () {
    console.log(JSON.stringify(Object.fromEntries(describe(this, this.name()))));
  };
  process.argv = [process.execPath, "weir", "help"];
  await import("./scripts/weir.js");`;

const node = (checkout, ...args) => execFileSync(process.execPath, args, { cwd: checkout, encoding: "utf8" });

/** The first release did without commander. Its help marks an option of one command alone as "(deploy)". */
function commandsInHelp(help) {
  const listed = [...help.matchAll(/^ {2}(--[\w-]+) [A-Z]+ +(?:\((\w+)\))?/gm)];
  const commands = [...help.matchAll(/^ {2}weir (\w+)(.*)/gm)].map(([, name, usage]) => {
    const withValue = listed.filter(([, , only = name]) => only === name).map(([, option]) => [option, true]);
    const flags = (usage.match(/--[\w-]+/g) ?? []).map((flag) => [flag, false]);
    const options = [...withValue, ...flags].map(([option, takesValue]) => [option, { takesValue, isRequired: false }]);
    return [`weir ${name}`, { arguments: [], options: Object.fromEntries(options) }];
  });
  return Object.fromEntries(commands);
}

export async function surfaceOf(checkout) {
  const { version, exports, bin, scripts, dependencies } = JSON.parse(readFileSync(join(checkout, "package.json")));
  const load = (entry) => import(pathToFileURL(join(checkout, exports[entry].default)));
  const names = {};
  for (const entry of Object.keys(exports).filter((entry) => exports[entry].default)) {
    names[entry] = Object.keys(await load(entry));
  }
  // Making a client sends nothing.
  const admin = names["./admin"] && (await load("./admin")).createAdmin({ url: "http://127.0.0.1", token: "unused" });
  return {
    version,
    exports: Object.keys(exports),
    bin: Object.keys(bin),
    scripts: Object.keys(scripts),
    names,
    adminCalls: Object.keys(admin ?? {}),
    commands: dependencies.commander
      ? JSON.parse(node(checkout, "--input-type=module", "--eval", PRINT_COMMANDS))
      : commandsInHelp(node(checkout, "scripts/weir.js", "--help")),
  };
}
