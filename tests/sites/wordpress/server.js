// Debian's WordPress in a scratch folder, with a MariaDB and an Apache of its own.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir, userInfo } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { promisify } from "node:util";
import { output } from "../../../scripts/lib/commands.js";
import { installPackages } from "../../../scripts/lib/debian.js";
import { checkPortIsFree } from "../../../scripts/lib/ports.js";

export const PASSWORD = "a-password-for-tests";
const MODULES = "/usr/lib/apache2/modules";
const PACKAGES = [
  "wordpress",
  "wordpress-theme-twentytwentyone",
  "wordpress-theme-twentytwentythree",
  "apache2",
  "libapache2-mod-php",
  "php-cli",
  "php-mysql",
  "php-xml",
  "mariadb-server-core",
];
const exec = promisify(execFile);

function install() {
  const hadApache = output("dpkg", ["-s", "apache2"]) !== undefined;
  installPackages(PACKAGES, "the WordPress test");
  if (hadApache) return;
  // The wordpress package depends on a web server, which Debian starts as a service outside containers.
  output("/usr/sbin/invoke-rc.d", ["apache2", "stop"]);
  output("/usr/sbin/update-rc.d", ["apache2", "disable"]);
}

function apacheConfig(folder, port, workers) {
  const php = readdirSync(MODULES).find((file) => file.startsWith("libphp"));
  const modules = ["mpm_prefork", "authz_core", "dir", "mime"];
  return `${modules.map((name) => `LoadModule ${name}_module ${MODULES}/mod_${name}.so`).join("\n")}
    LoadModule php_module ${MODULES}/${php}
    ServerName localhost
    Listen 127.0.0.1:${port}
    User www-data
    Group www-data
    PidFile ${folder}/apache.pid
    DefaultRuntimeDir ${folder}
    ErrorLog ${folder}/apache.log
    KeepAlive Off
    MinSpareServers 8
    MaxSpareServers 32
    StartServers 8
    MaxRequestWorkers ${workers}
    TypesConfig /etc/mime.types
    AddHandler application/x-httpd-php .php
    DocumentRoot ${folder}/site
    <Directory ${folder}/site>
      DirectoryIndex index.php
      FallbackResource /index.php
    </Directory>`;
}

const accepts = (address) =>
  new Promise((resolve) => {
    const socket = connect(address, () => socket.end(() => resolve(true)));
    socket.on("error", () => resolve(false)).resume();
  });

/** Gives the function that stops it. */
async function startDaemon(command, args, address) {
  // Apache signals its whole process group, so it gets its own. setpriv ends it if the test is killed.
  const options = { detached: true, stdio: ["ignore", "ignore", "pipe"] };
  const child = spawn("setpriv", ["--pdeathsig", "TERM", command, ...args], options);
  const [errors, exit] = [child.stderr.toArray(), once(child, "exit")];
  while (!(await accepts(address))) {
    if ((child.exitCode ?? child.signalCode) !== null) throw new Error(`${command} ended: ${await errors}`);
    await setTimeout(50);
  }
  return () => child.kill() && exit;
}

/**
 * Installs a site whose address is `home`, with the users `admin` and `editor`. It answers as many requests at once
 * as it has `workers`, and stops with the test.
 */
export async function startWordPress(t, home, { workers = 256 } = {}) {
  install();
  const folder = mkdtempSync(join(tmpdir(), "weir-wordpress-"));
  const [site, socket, port] = [join(folder, "site"), join(folder, "database.sock"), await checkPortIsFree(0)];
  const stops = [];
  t.after(async () => {
    for (const stop of stops.reverse()) await stop();
    rmSync(folder, { recursive: true });
  });

  await exec("cp", ["-rL", "/usr/share/wordpress", site]);
  cpSync(join(import.meta.dirname, "wp-config.php"), join(site, "wp-config.php"));
  cpSync(join(import.meta.dirname, "other-plugins.php"), join(site, "wp-content/mu-plugins/other-plugins.php"));
  writeFileSync(join(folder, "apache.conf"), apacheConfig(folder, port, workers));
  writeFileSync(join(folder, "php.log"), "");
  // Apache will not serve as root.
  if (process.getuid() === 0) await exec("chown", ["-R", "www-data:", site, join(folder, "php.log")]);
  chmodSync(folder, process.getuid() === 0 ? 0o755 : 0o700);

  // A MariaDB that starts deletes the temporary tables in its tmpdir, even those of another.
  const folders = [`--datadir=${folder}/data`, `--tmpdir=${folder}`];
  const database = ["--no-defaults", ...folders, "--innodb-flush-log-at-trx-commit=0"];
  await exec("mariadb-install-db", [...database, "--skip-name-resolve", "--auth-root-authentication-method=normal"]);
  const serving = ["--skip-networking", `--socket=${socket}`, `--user=${userInfo().username}`];
  stops.push(await startDaemon("/usr/sbin/mariadbd", [...database, ...serving], { path: socket }));
  const apache = ["-f", join(folder, "apache.conf"), "-DFOREGROUND"];
  stops.push(await startDaemon("/usr/sbin/apache2", apache, { host: "127.0.0.1", port }));

  /** Runs PHP inside WordPress, as WP-CLI would, and gives what it returns. */
  async function php(code, constants = {}) {
    const script = `
      foreach (json_decode($argv[1]) as $name => $value) define($name, $value);
      $_SERVER['HTTP_HOST'] = '${new URL(home).host}';
      require '${site}/wp-load.php';
      require_once ABSPATH . 'wp-admin/includes/admin.php';
      echo json_encode((function () { global $wpdb, $wp_rewrite; ${code}; })());`;
    const compileOnce = ["enable_cli=1", "file_cache_only=1", `file_cache=${folder}`].map((ini) => `-dopcache.${ini}`);
    const { stdout } = await exec("php", [...compileOnce, "-r", script, JSON.stringify(constants)]).catch((error) => {
      throw new Error(`${code}\n${error.stdout}${error.stderr}${log()}`);
    });
    return JSON.parse(stdout);
  }
  const log = () => readFileSync(join(folder, "php.log"), "utf8");

  await php(
    `require ABSPATH . 'wp-admin/includes/upgrade.php';
    wp_install('Fern', 'admin', 'admin@example.test', true, '', '${PASSWORD}');
    wp_insert_user(['user_login' => 'editor', 'user_pass' => '${PASSWORD}', 'role' => 'editor']);
    update_option('siteurl', '${home}');
    update_option('home', '${home}');
    update_option('show_avatars', 0);
    update_option('permalink_structure', '/%postname%/')`,
    { WP_INSTALLING: true, WP_SITEURL: home },
  );
  await php("flush_rewrite_rules(false)");
  return { folder, port, php, log };
}
