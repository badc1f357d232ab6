// The `weir` command, as a user runs it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { root } from "./bundle.js";
import { TOKEN } from "./rig.js";

export const addressOf = (rig, isolate = 0) => `http://127.0.0.1:${rig.port(isolate)}`;

export async function weir(rig, args, { env, input = "", cwd, node = [] } = {}) {
  const child = spawn(process.execPath, [...node, join(root, "scripts/weir.js"), ...args], {
    cwd,
    env: { ...process.env, WEIR_URL: rig && addressOf(rig), WEIR_TOKEN: TOKEN, ...env },
  });
  child.stdin.on("error", () => {}).end(input);
  const [bytes, errors, [code]] = await Promise.all([
    child.stdout.toArray(),
    child.stderr.toArray(),
    once(child, "close"),
  ]);
  const out = Buffer.concat(bytes);
  return {
    code,
    bytes: out,
    text: out.toString(),
    errors: Buffer.concat(errors).toString(),
    get json() {
      return JSON.parse(this.text);
    },
  };
}

/** The same on a pseudo-terminal, which `script` provides. It types `answer` if it is asked a question. */
export async function weirInTerminal(rig, args, answer) {
  const command = [process.execPath, join(root, "scripts/weir.js"), ...args];
  const line = command.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(" ");
  const child = spawn(
    "script",
    process.platform === "linux" ? ["-qec", line, "/dev/null"] : ["-q", "/dev/null", ...command],
    {
      env: { ...process.env, WEIR_URL: addressOf(rig), WEIR_TOKEN: TOKEN },
    },
  );
  let [text, hasAnswered] = ["", false];
  child.stdout.on("data", (bytes) => {
    text += bytes;
    if (hasAnswered || !text.includes("[y/N]")) return;
    hasAnswered = true;
    child.stdin.write(`${answer}\r`);
  });
  const [code] = await once(child, "close");
  return { code, text };
}
