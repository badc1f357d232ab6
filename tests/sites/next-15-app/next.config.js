import { join } from "node:path";
import { withWeir } from "weir/next";

const { RELEASE, OWN_CACHE } = process.env;
const root = import.meta.dirname;

// One build serves `next start` and the standalone server, since a second would double the test's time.
export default withWeir({
  distDir: `.next-${RELEASE}`,
  env: { RELEASE },
  outputFileTracingRoot: root,
  output: "standalone",
  // Only given to `next start`: no edge route could be built with it.
  ...(OWN_CACHE && { cacheHandler: join(root, "lib/slow-cache.js") }),
});
