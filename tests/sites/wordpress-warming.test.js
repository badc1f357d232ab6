// The plugin's warming of purged pages, in a real WordPress behind two isolates.
// The tests share the site: the first finds warming off, and the last deletes the plugin.
import assert from "node:assert/strict";
import { after, afterEach, test } from "node:test";
import { until } from "../rig/http.js";
import { MINUTE, source } from "../rig/rig.js";
import { JOB, PLUGIN, startWarmingSite } from "./wordpress/warming.js";

const site = await startWarmingSite({ after });
const { home, php, publish, startWeir, startAfresh, dueAt, cronByWeb, cronByCommand, settingsPage } = site;

const update = (post, fields) => `wp_update_post(['ID' => ${post.id}, ${fields}])`;
const rewrite = (post, text = "Anew") => update(post, `'post_content' => '${text}'`);
const storedNames = () =>
  php(`return $wpdb->get_col("SELECT option_name FROM wp_options WHERE option_name LIKE 'weir%'")`);

/** Makes a change in PHP, and gives the paths that are then warmed. `setUp` runs in both requests. */
async function warmedAfter(change, setUp = "") {
  await startAfresh();
  await php(`${setUp}; ${change}`);
  return (await cronByCommand(setUp)).flat();
}

/** Both isolates have the pages, with this text, without asking WordPress. */
async function assertWarm(weir, paths, text) {
  await weir.passBound();
  for (const path of paths) {
    for (const isolate of [0, 1]) {
      const answer = await weir.get(path, {}, isolate);
      assert.equal(answer.cache, "HIT", `${path} on isolate ${isolate} is ${source(answer)}, ${answer.reason}`);
      assert.ok(answer.text.includes(text), `${path} on isolate ${isolate} lacks "${text}"`);
    }
  }
}

afterEach(() => assert.doesNotMatch(site.log(), /weir-cache|WeirCache|database error/, "PHP has logged a fault"));

test("warming is off until it is switched on, and a constant outranks the setting", async (t) => {
  const weir = await startWeir(t);
  const post = await publish("cold");
  assert.equal(await dueAt(), false);
  assert.deepEqual(await cronByCommand(), []);
  assert.doesNotMatch(await settingsPage(), /weir-cache-warming|checked=/);
  assert.equal((await weir.get(post.path)).tier, "origin");

  await php(rewrite(post), { WEIR_WARM: true });
  assert.ok((await cronByCommand("", { WEIR_WARM: true })).flat().includes(post.path));
  await startAfresh();
  await php(rewrite(post, "Again"), { WEIR_WARM: false });
  assert.equal(await dueAt(), false);
});

test("an admin switches it on, sees the result, and switches it off", async (t) => {
  await startWeir(t);
  await php("WeirCache\\Settings::saveWarms(false)");
  const admin = await site.browse(t, "admin");
  await admin.goto("/wp-admin/options-general.php?page=weir-cache");
  async function save(warms) {
    await admin.getByLabel("Warm the pages that were purged").setChecked(warms);
    await Promise.all([admin.waitForEvent("load"), admin.click("text=Save and test")]);
    assert.equal(await admin.isChecked("#weir-warm"), warms);
  }
  await save(true);
  assert.match(await admin.innerText("#weir-cache-warming"), /Nothing has been warmed yet.*waiting for .* WP-Cron/s);
  await cronByWeb();
  await admin.reload();
  assert.match(await admin.innerText("#weir-cache-warming"), /^Last run, [\d :-]+: 2 of 2 pages warmed\.$/);

  await publish("waiting");
  await save(false);
  assert.equal(await dueAt(), false);
});

test("after an edit, the post, the home page and the archives are hits with the new text", async (t) => {
  const weir = await startWeir(t);
  const post = await publish("edited", { tags_input: ["green"] });
  const paths = [post.path, "/", "/category/uncategorized/", "/tag/green/", "/author/admin/"];
  await weir.warm(paths);
  await startAfresh();
  await php(rewrite(post));
  assert.match(await settingsPage(), /Nothing has been warmed yet/, "the edit's own request warms nothing");
  await cronByWeb();
  await assertWarm(weir, paths, "Anew");
});

test("each kind of change warms the pages that it can name, once each", async (t) => {
  await startWeir(t);
  const term = await php("return wp_insert_term('ferns', 'category')['term_id']");
  const post = await publish("named", { post_category: [term] });
  const ofPost = ["/", post.path, "/category/ferns/", "/author/admin/"];
  assert.deepEqual(await warmedAfter(`wp_insert_comment(['comment_post_ID' => ${post.id}])`), ofPost);
  assert.deepEqual(await warmedAfter(`wp_update_term(${term}, 'category', ['name' => 'F'])`), [
    "/",
    "/category/ferns/",
  ]);

  const books = "register_post_type('book', ['public' => true, 'has_archive' => true])";
  const newBook = "wp_insert_post(['post_type' => 'book', 'post_title' => 'Flora', 'post_status' => 'publish'])";
  assert.deepEqual(await warmedAfter(newBook, books), ["/", "/book/flora/", "/book/"]);

  const [front, blog] = [await publish("front", { post_type: "page" }), await publish("blog", { post_type: "page" })];
  for (const name of ["fifth", "sixth"]) await publish(name);
  t.after(() => php("update_option('show_on_front', 'posts')"));
  const staticFront = `update_option('show_on_front', 'page');
    update_option('page_on_front', ${front.id}); update_option('page_for_posts', ${blog.id})`;
  const newest = ["/sixth/", "/fifth/", "/named/", "/edited/", "/waiting/"];
  assert.deepEqual(await warmedAfter(staticFront), ["/", blog.path, ...newest]);
  assert.deepEqual(await warmedAfter(rewrite(post)), ofPost.toSpliced(2, 0, blog.path));
});

test("a draft is not warmed, nor a post that was withdrawn, even after its edit was purged", async (t) => {
  await startWeir(t);
  const draft = await publish("unfinished", { post_status: "draft" });
  assert.deepEqual(await warmedAfter(rewrite(draft)), []);

  const lists = ["/", "/category/uncategorized/", "/author/admin/"];
  for (const fields of ["'post_status' => 'draft'", "'post_status' => 'private'", "'post_password' => 'sesame'"]) {
    assert.deepEqual(await warmedAfter(update(await publish("withdrawn"), fields)), lists, fields);
  }
  assert.deepEqual(await warmedAfter(`wp_trash_post(${(await publish("trashed")).id})`), lists);
  assert.deepEqual(await warmedAfter(`wp_delete_post(${(await publish("deleted")).id}, true)`), ["/"]);
  assert.doesNotMatch((await warmedAfter("do_action('weir_cache_purge_site')")).join(), /withdrawn|trashed|\?p=/);

  await startAfresh();
  const post = await publish("regretted");
  await php(update(post, "'post_status' => 'draft'"));
  assert.deepEqual((await cronByCommand()).flat(), lists);
});

test("a filter changes the list, but only within the site", async (t) => {
  await startWeir(t);
  const urls = `['${home}/cold/', '${home}/cold/#end', 'http://other.localhost/', 'http://www.localhost:1/', '/x', 7]`;
  const filter = `add_filter('weir_cache_warm_urls', fn ($urls) => [$urls[0], ...${urls}])`;
  assert.deepEqual(await warmedAfter("do_action('weir_cache_purge_site')", filter), ["/", "/cold/"]);
});

test("a purge that failed is warmed once it has gone through", async (t) => {
  const weir = await startWeir(t);
  const post = await publish("delayed");
  await startAfresh();
  await weir.rig.fail({ d1: { mode: "fail" } });
  await php(rewrite(post));
  assert.equal(await dueAt(), false);
  await weir.rig.fail({});
  await weir.passBound();
  await until(dueAt);
  await cronByWeb();
  await assertWarm(weir, [post.path], "Anew");
});

test("an edit is warmed although WP-Cron ran the job while its request was under way", async (t) => {
  await startWeir(t);
  await startAfresh();
  const post = await publish("overtaken");
  await php(`wp_remote_get('http://127.0.0.1:${site.port}/wp-cron.php', ['timeout' => 60]); ${rewrite(post)}`);
  assert.match(await settingsPage(), /Last run.*Pages are waiting/s);
});

test("a page that purges whenever it is made is not warmed again and again", async (t) => {
  const weir = await startWeir(t);
  await startAfresh();
  const page = await publish("restless", { post_type: "page", post_content: "[change_setting]" });
  t.after(() => php(`wp_delete_post(${page.id}, true)`));
  await cronByCommand();
  assert.match((await weir.purges())[0].subjects.join(), /-site$/);
  assert.equal(await dueAt(), false);
});

test("a page that Weir will not store is shown with the reason, escaped", async (t) => {
  await startWeir(t);
  await startAfresh();
  const post = await publish("personal", { post_content: "[do_not_cache]" });
  await cronByCommand(`add_filter('weir_cache_warm_urls', fn () => ['${home}/cold/', '${home}${post.path}?<b>'])`);
  const page = await settingsPage();
  assert.match(page, /1 of 2 pages warmed/);
  assert.match(page, /\/personal\/\?&lt;b&gt; was not warmed\. \w+/);
});

test("a refusal is shown, ends the run, is not tried again and is no failed purge", async (t) => {
  async function assertRefused(weir, cause, setUp) {
    await startAfresh();
    const purges = (await weir.purges()).length;
    await publish("refused");
    assert.equal((await cronByCommand(setUp)).length, 1);
    const page = await settingsPage();
    assert.match(page, /0 of 4 pages warmed/);
    assert.match(page, cause);
    assert.doesNotMatch(page, /weir-cache-failure|Pages are waiting/);
    assert.deepEqual(
      (await storedNames()).filter((name) => /pending|unwarmed/.test(name)),
      [],
    );
    assert.equal((await weir.purges()).length, purges + 1);
  }
  await t.test("without a reserve", async (t) => {
    await assertRefused(await startWeir(t, { vars: { RESERVE_BYTES: "0" } }), /Weir answered 409 \(no-reserve\)/);
  });
  await t.test("while page caching is paused", async (t) => {
    const weir = await startWeir(t);
    await weir.rig.admin(0, "POST", "/weir/pause", { paused: true });
    await assertRefused(weir, /It stopped early\. Page caching is paused/);
  });
  await t.test("with a quota nearly spent", async (t) => {
    const weir = await startWeir(t);
    await weir.rig.spend({ objectRequests: 81_000 });
    await weir.get("/api/health");
    await weir.rig.advance(MINUTE);
    await assertRefused(weir, /Weir answered 429 \([\w-]+\): \w/);
  });
  await t.test("by a Worker that passes the route on to the site", async (t) => {
    const toTheSite = "add_filter('option_weir_cache_connection', fn ($c) => ['url' => $c['url'] . '/old'] + $c)";
    await assertRefused(await startWeir(t), /answered 404 without warming\. The Worker may be too old/, toTheSite);
  });
});

test("a bulk edit makes ten calls of two pages, and further edits wait for the next run", async (t) => {
  await startWeir(t);
  const insert = (count) => `foreach (range(1, ${count}) as $n) wp_insert_post(
    ['post_title' => "Bulk $n", 'post_status' => 'publish', 'post_date' => '2017-01-01 00:00:00'])`;
  await startAfresh();
  await php(insert(30));
  assert.deepEqual(
    (await cronByCommand()).map((call) => call.length),
    Array(10).fill(2),
  );
  assert.match(await settingsPage(), /20 of 32 pages warmed.*only the first 20/s);

  // PHP's clock cannot be moved, so the run's is.
  const moveRunTo = (moment) => `$run = WeirCache\\Warming\\Report::last(); $run->startedAt = ${moment}; $run->save()`;
  const later = await php(`${moveRunTo("time() + 600")}; ${insert(1)}; return $run->startedAt`);
  await php(insert(1));
  assert.deepEqual(await cronByCommand(), []);
  assert.equal(await dueAt(), later + 60);
  assert.equal((await cronByCommand(moveRunTo("time() - 60"))).flat().filter((path) => /bulk/.test(path)).length, 2);
});

test("with one PHP worker, a command warms, and a run by the web gives up and pauses for an hour", async (t) => {
  const small = await startWarmingSite(t, { workers: 1 });
  const weir = await small.startWeir(t);
  await small.startAfresh();
  const post = await small.publish("alone");
  await small.cronByCommand();
  await assertWarm(weir, [post.path, "/"], post.text);

  await small.startAfresh();
  await small.php(rewrite(post));
  await small.cronByWeb();
  assert.match(await small.settingsPage(), /0 of 4 pages warmed.*pauses for an hour.*only one worker/s);
  await small.php(rewrite(post, "Again"));
  assert.equal(await small.dueAt(), (await small.php("return WeirCache\\Warming\\Report::last()->startedAt")) + 3600);
});

test("deactivating and deleting the plugin leave nothing stored or scheduled", async (t) => {
  await startWeir(t);
  await warmedAfter("do_action('weir_cache_purge_site')");
  await publish("last");
  assert.ok(await dueAt());
  await php(`deactivate_plugins('${PLUGIN}')`);
  assert.equal(await dueAt(), false);
  assert.deepEqual((await storedNames()).sort(), ["weir_cache_connection", "weir_cache_site_id", "weir_cache_warm"]);

  // As a run that was under way during the deactivation leaves them.
  await php(`wp_schedule_single_event(time(), '${JOB}');
    add_option('weir_cache_last_warming', ['stored' => 1]);
    add_option('weir_cache_unwarmed_1', '{}');
    uninstall_plugin('${PLUGIN}')`);
  assert.deepEqual([await dueAt(), await storedNames()], [false, []]);
});
