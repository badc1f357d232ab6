// Installs and starts the site in django-app, with the code that docs/django.md gives.
import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { output } from "../../scripts/lib/commands.js";
import { installPackages } from "../../scripts/lib/debian.js";
import { runQuietly, step } from "../../scripts/lib/steps.js";
import { root } from "../rig/bundle.js";
import { newWorkspace } from "./workspace.js";

const app = join(root, "tests/sites/django-app");
const venv = join(app, ".venv");
const python = join(venv, "bin/python");

async function installDjango() {
  const [requirements, stamp] = [join(app, "requirements.txt"), join(venv, ".weir-installed")];
  const wanted = readFileSync(requirements, "utf8");
  if (existsSync(python) && existsSync(stamp) && readFileSync(stamp, "utf8") === wanted) return;
  if (output("python3", ["-c", "import ensurepip"]) === undefined) installPackages(["python3-venv"], "the Django test");
  await step("installing Django", async () => {
    await runQuietly("python3", ["-m", "venv", "--clear", venv]);
    await runQuietly(python, ["-m", "pip", "install", "--disable-pip-version-check", "--requirement", requirements]);
  });
  writeFileSync(stamp, wanted);
}

/** The guide's block of Python that starts with these words. */
function fromGuide(start) {
  const blocks = readFileSync(join(root, "docs/django.md"), "utf8").matchAll(/^( *)```python\n(.*?)^ *```/gms);
  const code = [...blocks]
    .map(([, indent, block]) => block.replace(new RegExp(`^${indent}`, "gm"), ""))
    .find((block) => block.startsWith(start));
  if (!code) throw new Error(`docs/django.md has no code that starts with ${start}`);
  return code;
}

/** Its products and users are those of shop/seed.py. */
export async function installSite(t, publicHostname) {
  await installDjango();
  const { folder, startServer } = newWorkspace(t, "django");
  cpSync(join(app, "shop"), join(folder, "shop"), { recursive: true });
  writeFileSync(join(folder, "shop/weir.py"), fromGuide("# shop/weir.py"));
  writeFileSync(
    join(folder, "shop/proxied_settings.py"),
    `from .settings import *\n${fromGuide("USE_X_FORWARDED_HOST")}`,
  );

  function django(args, { settings = "proxied_settings", allowedHosts = [publicHostname] } = {}) {
    const env = { ...process.env, DJANGO_SETTINGS_MODULE: `shop.${settings}`, ALLOWED_HOSTS: allowedHosts.join(" ") };
    return [python, ["-m", "django", ...args], { cwd: folder, env }];
  }
  await runQuietly(...django(["shell", "--command", "import shop.seed"]));

  return {
    /** With `{ settings: "settings" }` it lacks the guide's lines for a separate origin host. */
    start: (options) =>
      startServer((port) => django(["runserver", "--noreload", "--insecure", `127.0.0.1:${port}`], options)),
  };
}
