// The real Next.js 15 with `weir/next`, behind two isolates. A build is slow, so the redeploy is of the same one.
import { testNextSite } from "./next-suite.js";

await testNextSite({
  folder: "next-15-app",
  tagCall: "revalidateTag",
  hasProfiles: false,
  nextRelease: "one",
  ownCacheEnv: { OWN_CACHE: "1" },
});
