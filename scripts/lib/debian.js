// The fallback for a Debian machine on which rustup cannot download: Debian's own compiler, with a
// standard library for wasm32 built from its sources into a private sysroot.
import { chmodSync, cpSync, existsSync, mkdirSync, readdirSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { output, run, Stop, say } from "./commands.js";

export const TARGET = "wasm32-unknown-unknown";
const RUSTC = "/usr/bin/rustc";
const LINKER = "lld-22";
const PACKAGES = ["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy", "rustfmt-web", LINKER];

export const isDebian = () => existsSync("/etc/debian_version");

/**
 * Never uses sudo: without root it says what to run.
 * @param {string[]} packages @param {string} purpose
 */
export function installPackages(packages, purpose) {
  if (output("dpkg", ["-s", ...packages]) !== undefined) return;
  if (!isDebian() || process.getuid?.() !== 0) {
    throw new Stop(
      `${purpose} needs ${packages.join(", ")}. On Debian, as root: apt-get install ${packages.join(" ")}`,
    );
  }
  say(`installing ${packages.join(", ")} with apt-get, for ${purpose}`);
  const env = { ...process.env, DEBIAN_FRONTEND: "noninteractive" };
  // One unreachable package source fails the update, but need not stop the install.
  output("apt-get", ["update", "-qq"]);
  run("apt-get", ["install", "-y", "-qq", "--no-install-recommends", ...packages], { env });
}

/** @param {string} cache */
function sysrootIn(cache) {
  const version = output(RUSTC, ["-V"])?.split(" ")[1];
  return join(cache, `debian-rust-${version}`);
}

/** The folder to put first on PATH, if the sysroot is built. @param {string} cache */
export function builtToolchain(cache) {
  const sysroot = sysrootIn(cache);
  return existsSync(join(sysroot, "ready")) ? join(sysroot, "bin") : undefined;
}

/** @param {string} cache */
export function buildToolchain(cache) {
  installPackages(PACKAGES, "Rust for wasm32");
  say("compiling Rust's standard library for wasm32 (about a minute, once)");
  const sysroot = sysrootIn(cache);
  const host = output(RUSTC, ["--print", "host-tuple"]) ?? "";
  const [bin, scratch] = [join(sysroot, "bin"), join(sysroot, "scratch")];
  const [wasmLib, hostDir] = [join(sysroot, "lib/rustlib", TARGET, "lib"), join(sysroot, "lib/rustlib", host)];
  rmSync(sysroot, { recursive: true, force: true });
  for (const folder of [bin, join(scratch, "src"), wasmLib, join(hostDir, "bin")])
    mkdirSync(folder, { recursive: true });

  writeFileSync(join(scratch, "Cargo.toml"), '[package]\nname = "scratch"\nedition = "2024"\n[workspace]\n');
  writeFileSync(join(scratch, "src/lib.rs"), "");
  const flags = "-Zforce-unstable-if-unmarked -Cembed-bitcode=yes";
  const env = { ...process.env, RUSTC, RUSTC_BOOTSTRAP: "1", CARGO_TARGET_DIR: "target", RUSTFLAGS: flags };
  run("/usr/bin/cargo", ["build", "--quiet", "--release", "--target", TARGET, "-Zbuild-std=std,panic_abort"], {
    cwd: scratch,
    env,
  });
  const built = join(scratch, "target", TARGET, "release/deps");
  for (const file of readdirSync(built).filter((file) => /^lib(?!scratch-).*\.(rlib|rmeta)$/.test(file))) {
    cpSync(join(built, file), join(wasmLib, file));
  }
  rmSync(scratch, { recursive: true });

  symlinkSync(`/usr/lib/rustlib/${host}/lib`, join(hostDir, "lib"));
  symlinkSync(`/usr/bin/${LINKER}`, join(hostDir, "bin/rust-lld"));
  for (const tool of ["cargo", "cargo-fmt", "rustfmt"]) symlinkSync(`/usr/bin/${tool}`, join(bin, tool));
  const wrappers = {
    rustc: `exec ${RUSTC} --sysroot "${sysroot}"`,
    rustdoc: `exec /usr/bin/rustdoc --sysroot "${sysroot}"`,
    "cargo-clippy": `SYSROOT="${sysroot}" exec /usr/bin/cargo-clippy`,
  };
  for (const [tool, command] of Object.entries(wrappers)) {
    writeFileSync(join(bin, tool), `#!/bin/sh\n${command} "$@"\n`);
    chmodSync(join(bin, tool), 0o755);
  }
  writeFileSync(join(sysroot, "ready"), "");
  return bin;
}
