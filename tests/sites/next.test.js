// The real Next.js 16 with `weir/next`, behind two isolates.
import { testNextSite } from "./next-suite.js";

await testNextSite({ folder: "next-app", tagCall: "updateTag", hasProfiles: true, nextRelease: "two" });
