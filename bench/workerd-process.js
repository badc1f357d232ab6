// The workerd that a benchmark has started, as Linux shows it in /proc.
import { readdirSync, readFileSync } from "node:fs";

/** The id of the workerd that this process has started last. */
export function newestWorkerd() {
  const children = readdirSync("/proc/self/task").flatMap((task) =>
    readFileSync(`/proc/self/task/${task}/children`, "utf8").split(" ").filter(Boolean),
  );
  return children.findLast((id) => readFileSync(`/proc/${id}/cmdline`, "utf8").includes("workerd")) ?? "";
}

/** Measures the CPU time of workerd's main thread, in which the local stores run too. */
export function mainThread() {
  const id = newestWorkerd();
  const used = () => Number(readFileSync(`/proc/${id}/task/${id}/schedstat`, "utf8").split(" ")[0]) / 1e6;
  return async (/** @type {() => Promise<unknown>} */ work) => {
    const before = used();
    await work();
    return used() - before;
  };
}
