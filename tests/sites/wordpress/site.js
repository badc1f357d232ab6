// A WordPress behind Weir, and the ways in which its tests look at it.
import assert from "node:assert/strict";
import { newPage } from "../../rig/browser.js";
import { SECOND, startRig } from "../../rig/rig.js";
import { startFront } from "../front.js";
import { PASSWORD, startWordPress } from "./server.js";

const ISOLATES = [0, 1];
const PURGE_BOUND = 5 * SECOND;

/** Visitors come to www.localhost, and the origin is the bare domain. The options are `startWordPress`'s. */
export async function startSite(t, options) {
  const front = await startFront(t);
  const host = `www.localhost:${front.port}`;
  const home = `http://${host}`;
  const wordpress = await startWordPress(t, home, options);
  const weirUrl = `http://127.0.0.1:${front.port}`;

  /** An empty Weir in front of the site, for one test. */
  async function startWeir(t, { vars, isConnected = true } = {}) {
    const origin = { PAGE_ORIGIN_URL: `http://localhost:${wordpress.port}`, ORIGIN_TIMEOUT: "60" };
    const rig = await startRig(t, {
      isolates: ISOLATES.length,
      startAt: Date.now(),
      vars: { ...origin, SITE_PRESET: "wordpress", LOCAL_MIN_VISITS: "1", ...vars },
    });
    front.serve(rig, ISOLATES.length);
    const newToken = async (name, scope) =>
      (await rig.admin(0, "POST", "/weir/tokens", { name, scopes: [scope] })).json.token;
    const token = await newToken("wordpress", "purge");
    if (isConnected) await wordpress.php(`WeirCache\\Settings::save('${weirUrl}', '${token}')`);

    const get = (path, headers, isolate = 0) => rig.get(isolate, path, { headers: { host, ...headers } });
    const getOnBoth = async (path) => [await get(path, {}, 0), await get(path, {}, 1)];
    const passBound = () => rig.advance(PURGE_BOUND);

    async function assertHits(paths) {
      for (const path of paths) {
        for (const { cache, reason } of await getOnBoth(path)) assert.equal(cache, "HIT", `${path} is ${reason}`);
      }
    }

    async function warm(paths) {
      await passBound();
      for (const path of paths) await getOnBoth(path);
      await assertHits(paths);
    }

    /**
     * With the pages stored on both isolates, makes a change: a function, or PHP. By the purge bound, `text`
     * has come to the pages in `comesTo` and has left those in `leaves`, and those in `hits` are still hits.
     */
    async function change(work, { text, comesTo = [], leaves = [], hits = [] }) {
      const assertShown = async (paths, isShown, when) => {
        for (const path of paths) {
          for (const answer of await getOnBoth(path)) {
            const message = `${when} ${work}, ${path} (${answer.cache}) ${isShown ? "lacks" : "has"} "${text}"`;
            assert.equal(answer.text.includes(text), isShown, message);
          }
        }
      };
      await warm([...comesTo, ...leaves, ...hits]);
      await assertShown(comesTo, false, "before");
      await assertShown(leaves, true, "before");
      await (typeof work === "string" ? wordpress.php(work) : work());
      await passBound();
      await assertShown(comesTo, true, "after");
      await assertShown(leaves, false, "after");
      await assertHits(hits);
    }

    const purges = async () => (await rig.admin(0, "GET", "/weir/audit?kind=purge")).json.entries;
    return { rig, token, newToken, get, passBound, assertHits, warm, change, purges };
  }

  /** Chromium, which reaches nothing but the site. */
  async function browse(t, user) {
    const { page } = await newPage(t, { baseURL: home });
    page.setDefaultTimeout(60_000);
    await page.context().route(
      (url) => url.origin !== home,
      (route) => route.abort(),
    );
    if (user) await logIn(page, user);
    return page;
  }

  async function logIn(page, user, path = "/wp-admin/profile.php") {
    await page.goto(`/wp-login.php?redirect_to=${encodeURIComponent(home + path)}`);
    // The form takes the focus, and may clear a field, a moment after it loads.
    await page.waitForFunction(() => document.activeElement.id === "user_login");
    await page.fill("#user_login", user);
    await page.fill("#user_pass", PASSWORD);
    await page.click("#wp-submit");
    await page.waitForURL(home + path);
  }

  let published = 0;

  /** Publishes a post that is newer than all before it, unless `fields` say otherwise. */
  async function publish(name, fields = {}) {
    const post = {
      post_title: `Title of ${name}`,
      post_name: name,
      post_content: `Text of ${name}`,
      post_status: "publish",
      post_author: 1,
      post_date: new Date(Date.UTC(2020, 0, 1, ++published)).toISOString().slice(0, 19).replace("T", " "),
      ...fields,
    };
    const json = Buffer.from(JSON.stringify(post)).toString("base64");
    const id = await wordpress.php(`return wp_insert_post(wp_slash(json_decode(base64_decode('${json}'), true)))`);
    return { id, path: `/${name}/`, title: post.post_title, text: post.post_content, date: post.post_date };
  }

  return { ...wordpress, host, home, weirUrl, startWeir, browse, logIn, publish };
}
