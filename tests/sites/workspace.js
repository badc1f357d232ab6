// A scratch folder for a real site, and the site's servers. All of them go when the test ends.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { listen, until } from "../rig/http.js";

async function freePort() {
  const server = createServer();
  const port = await listen(server);
  await once(server.close(), "close");
  return port;
}

function isListening(port) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect")
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}

export function newWorkspace(t, name) {
  const folder = mkdtempSync(join(tmpdir(), `weir-${name}-`));
  const servers = [];
  t.after(async () => {
    await Promise.all(servers.map((server) => server.stop()));
    rmSync(folder, { recursive: true });
  });

  /** Runs the `[program, args, options]` that `commandFor` gives for a free port, and waits until it listens there. */
  async function startServer(commandFor) {
    const port = await freePort();
    const child = spawn(...commandFor(port));
    const closed = new Promise((resolve) => child.on("close", resolve));
    function stop() {
      child.kill("SIGKILL");
      return closed;
    }
    const server = { port, output: "", stop };
    servers.push(server);
    function record(text) {
      server.output += text;
    }
    child.on("error", record);
    for (const stream of [child.stdout, child.stderr]) stream.on("data", record);
    await until(async () => {
      if (child.exitCode === null && child.signalCode === null) return isListening(port);
      await closed;
      throw new Error(`the ${name} server ended before it listened:\n${server.output}`);
    });
    return server;
  }

  return { folder, startServer };
}
