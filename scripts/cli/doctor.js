// `weir doctor`: health and the self-test, in words.
import { WeirError } from "weir/admin";
import { isLoopback } from "../../integrations/admin/transport.js";
import { connect, remoteCommand, subjectOf, tokenFor } from "./connection.js";
import { print } from "./print.js";

/** @import { Command } from "commander" */
/** @import { Admin, Check, Finding } from "weir/admin" */

const LABELS = { ok: "ok", warning: "warning", failed: "PROBLEM", skipped: "skipped" };
const NEEDS_TOKEN = "set WEIR_TOKEN to the Worker's ADMIN_TOKEN";

/** @param {string} name @param {Check["result"]} result @param {Finding} finding @returns {Check} */
const check = (name, result, { detail, fix }) => ({ name, result, ms: null, detail, fix });

/** @param {Admin} admin @param {Parameters<Admin["selftest"]>[0]} subject @returns {Promise<Check[]>} */
async function selftest(admin, subject) {
  try {
    return (await admin.selftest(subject)).checks;
  } catch (error) {
    if (!(error instanceof WeirError)) throw error;
    const isRefused = error.status === 401 || error.status === 403;
    const fix = isRefused ? NEEDS_TOKEN : "mend that, and run this again";
    return [check("self-test", "failed", { detail: `it could not run: ${error.message}`, fix })];
  }
}

/** @param {{ checks: Check[] }} report */
function inWords({ checks }) {
  const lines = checks.flatMap(({ name, result, ms, detail, fix }) => [
    `${LABELS[result].padEnd(8)} ${name}: ${detail}${ms === null ? "" : ` (${ms} ms)`}`,
    ...(fix && result !== "ok" ? [`${"".padEnd(8)} To mend it: ${fix}`] : []),
  ]);
  const problems = checks.filter(({ result }) => result === "failed").length;
  return [...lines, "", problems === 0 ? "No problems found." : `${problems} problem${problems > 1 ? "s" : ""} found.`];
}

/** @param {Command} program */
export function addDoctor(program) {
  remoteCommand(
    program,
    "doctor [what]",
    "check settings, stores and origins; with a URL or path, look at that page; with a shop or record, try that one",
  )
    .option("--alert", "also send a test to ALERT_WEBHOOK_URL")
    .action(async (what, given, /** @type {Command} */ command) => {
      // A page that is behind Weir is on the Worker's address. But it may be anyone's, so it gets no token unasked.
      const isOwnAddress = command.getOptionValueSource("url") === "default" && /^https?:\/\//i.test(what ?? "");
      const options = isOwnAddress && URL.canParse(what) ? { ...given, url: new URL(what).origin } : given;
      const isTrusted = options === given || isLoopback(new URL(options.url));
      const token = isTrusted ? tokenFor(options) : undefined;
      const fix = isTrusted ? NEEDS_TOKEN : `add --url ${options.url} if that is your Worker, and ${NEEDS_TOKEN}`;
      const admin = connect(options, token ?? "");
      const { status, version, problems, notes } = await admin.health();
      const checks = [
        // A release gives no status.
        ...(problems.length === 0 && status !== "degraded"
          ? [check("health", "ok", { detail: `Weir ${version} has all that it needs`, fix: "" })]
          : []),
        ...problems.map((problem) => check("health", "failed", problem)),
        ...notes.map((note) => check("health", note.trouble ? "failed" : "warning", note)),
        ...(token
          ? await selftest(admin, { ...(what && subjectOf(what)), ...(options.alert && { alert: true }) })
          : [check("self-test", "failed", { detail: "it needs a token", fix })]),
      ];
      const ok = checks.every(({ result }) => result !== "failed");
      print(options, { ok, status, checks }, inWords);
      if (!ok) process.exitCode = 1;
    });
}
