// The plugin, from its zip, in a real WordPress behind two isolates.
// The tests share the site: the first installs the plugin, and the last deletes it.
import assert from "node:assert/strict";
import { join } from "node:path";
import { after, afterEach, test } from "node:test";
import { weir as command } from "../rig/cli.js";
import { send, until } from "../rig/http.js";
import { HOUR, MINUTE } from "../rig/rig.js";
import { isOffTheWorker } from "./guides.js";
import { startSite } from "./wordpress/site.js";

const SETTINGS = "/wp-admin/options-general.php?page=weir-cache";
const site = await startSite({ after });
const { home, php, publish, browse, startWeir } = site;

const update = (post, fields) => `wp_update_post(['ID' => ${post.id}, ${fields}])`;
const fromOrigin = (path, headers) => send(site.port, path, { headers: { host: site.host, ...headers } });
const newCategory = (name) => php(`return wp_insert_term('${name}', 'category')['term_id']`);

/** Clicks, and waits until the page that follows has loaded. */
async function submit(page, selector) {
  await Promise.all([page.waitForEvent("load"), page.click(selector)]);
}

await php("wp_delete_post(1, true); update_option('posts_per_page', 3)");
const unrelated = await publish("unrelated");

afterEach(() => assert.doesNotMatch(site.log(), /weir-cache|WeirCache|database error/, "PHP has logged a fault"));

test("an admin uploads the zip and connects it, which purges the pages from before", async (t) => {
  const weir = await startWeir(t, { isConnected: false });
  const looping = await weir.get(unrelated.path);
  assert.equal(looping.headers.location, home + unrelated.path, "without the plugin, a page redirects to itself");
  await weir.warm(["/?s=unrelated"]);

  const zip = join(site.folder, "plugin.zip");
  assert.equal((await command(undefined, ["wordpress-plugin", zip])).code, 0);
  const page = await browse(t);
  await site.logIn(page, "admin", "/wp-admin/plugin-install.php?tab=upload");
  await page.setInputFiles("#pluginzip", zip);
  await submit(page, "#install-plugin-submit");
  await submit(page, "text=Activate Plugin");
  await page.goto(SETTINGS);
  assert.match(await page.innerText("#weir-cache-failure"), /address and token are not set/);

  await page.getByLabel("Weir’s address").fill(site.weirUrl);
  await page.getByLabel("Purge token").fill(weir.token);
  await submit(page, "text=Save and test");
  assert.match(await page.innerText(".notice-success"), /took the token/);
  assert.equal(await page.locator("#weir-cache-failure").count(), 0);
  await weir.passBound();
  assert.equal((await weir.get("/?s=unrelated")).reason, "purged");

  await submit(page, "text=Save and test");
  assert.match(await page.innerText(".notice-success"), /took the token/, "an empty field keeps the token");
  for (const path of [SETTINGS, "/wp-admin/options.php"]) {
    await page.goto(path);
    assert.ok(!(await page.content()).includes(weir.token), `${path} prints the token`);
  }
});

test("pages, the sitemap, redirects and wp-admin all keep to the public host", async (t) => {
  const weir = await startWeir(t);
  const page = await browse(t, "admin");
  for (const path of ["/", unrelated.path, "/wp-sitemap.xml", "/wp-sitemap-posts-post-1.xml", "/feed/"]) {
    const { status, text } = await weir.get(path);
    assert.equal(status, 200, path);
    assert.ok(text.includes(home) && !text.includes(`localhost:${site.port}`), path);
  }
  assert.doesNotMatch((await weir.get("/")).text, /dns-prefetch/, "the site takes its own name for another's");
  for (const path of ["/unrelated", `/?p=${unrelated.id}`]) {
    assert.equal((await weir.get(path)).headers.location, home + unrelated.path);
  }
  const login = new URL((await weir.get("/wp-admin/edit.php")).headers.location);
  assert.equal(login.searchParams.get("redirect_to"), `${home}/wp-admin/edit.php`);

  await page.goto("/wp-admin/edit.php");
  assert.ok(!(await page.content()).includes(`localhost:${site.port}`));
  await submit(page, "thead #title a");
  assert.equal(page.url(), `${home}/wp-admin/edit.php?orderby=title&order=asc`);
});

test("with the guide's routes off the Worker, a page view is one request", async (t) => {
  await startWeir(t);
  const [page, urls] = [await browse(t), []];
  page.on("request", (request) => urls.push(request.url()));
  await page.goto(unrelated.path, { waitUntil: "networkidle" });
  assert.ok(urls.length > 1);
  assert.deepEqual(
    urls.filter((url) => url.startsWith(home) && !isOffTheWorker("wordpress.md", url)),
    [home + unrelated.path],
  );
});

test("a forwarded host or scheme counts only if it is the site's own", async (t) => {
  const origin = `localhost:${site.port}`;
  async function believed(host, scheme) {
    const headers = { host: origin, "x-forwarded-host": host, "x-forwarded-proto": scheme };
    const login = new URL((await fromOrigin("/wp-admin/", headers)).headers.location);
    return new URL(login.searchParams.get("redirect_to")).origin;
  }
  assert.equal(await believed(site.host.toUpperCase(), "http"), home);
  assert.equal(await believed(`${site.host}, inner.test`, "http, https"), home);
  assert.equal(await believed(site.host, "https"), home);
  for (const host of ["other.test", `${site.host}.other.test`, `other.test/${site.host}`, "www.localhost", ""]) {
    assert.equal(await believed(host, "https"), `http://${origin}`, host);
  }

  const moveTo = (url) =>
    php(`$wpdb->query("UPDATE wp_options SET option_value = '${url}' WHERE option_name IN ('home', 'siteurl')")`);
  t.after(() => moveTo(home));
  await moveTo("https://www.localhost");
  assert.equal(await believed("www.localhost", "https"), "https://www.localhost");
});

test("an edit in the block editor shows on the post, the home page and the archives", async (t) => {
  const weir = await startWeir(t);
  const post = await publish("edited", { post_category: [await newCategory("ferns")], tags_input: ["green"] });
  const editor = await browse(t, "editor");
  await php(`update_user_meta(2, 'wp_persisted_preferences', ['core/edit-post' => ['welcomeGuide' => false]])`);
  async function save() {
    await editor.goto(`/wp-admin/post.php?post=${post.id}&action=edit`);
    await editor.getByRole("textbox", { name: "Add title" }).fill("A better title");
    await editor.getByRole("button", { name: "Update", exact: true }).click();
    await editor.locator(".components-snackbar", { hasText: "Post updated" }).waitFor();
  }
  const comesTo = [post.path, "/", "/category/ferns/", "/tag/green/", "/author/admin/", "/2020/01/", "/?s=better+tit"];
  await weir.change(save, { text: "A better title", comesTo, hits: [unrelated.path, "/category/uncategorized/"] });

  const visitor = await browse(t);
  assert.equal((await visitor.goto(post.path)).headers()["x-cache"], "HIT");
  assert.equal(await visitor.innerText("h1"), "A better title");
});

test("a post that is made private, locked, unpublished, trashed or deleted leaves every page", async (t) => {
  const weir = await startWeir(t);
  const ways = {
    private: (post) => update(post, "'post_status' => 'private'"),
    locked: (post) => update(post, "'post_password' => 'sesame'"),
    draft: (post) => update(post, "'post_status' => 'draft'"),
    trashed: (post) => `wp_trash_post(${post.id})`,
    deleted: (post) => `wp_delete_post(${post.id}, true)`,
  };
  for (const [name, withdraw] of Object.entries(ways)) {
    const post = await publish(name);
    await weir.change(withdraw(post), { text: post.text, leaves: [post.path, "/"], hits: [unrelated.path] });
  }
});

test("lists follow a new post, a new slug and a move between terms", async (t) => {
  const weir = await startWeir(t);
  const [from, to] = [await newCategory("from"), await newCategory("to")];
  const posts = [];
  for (const name of ["first", "second", "third", "fourth"]) posts.push(await publish(name, { post_category: [from] }));
  const [, second, , fourth] = posts;
  const hits = [unrelated.path];

  await weir.change(() => publish("fifth", { post_category: [from] }), {
    text: second.title,
    leaves: ["/", "/category/from/"],
    comesTo: ["/page/2/", "/category/from/page/2/"],
    hits,
  });
  await weir.change(`wp_set_post_categories(${fourth.id}, [${to}])`, {
    text: fourth.title,
    leaves: ["/category/from/"],
    comesTo: ["/category/to/"],
    hits,
  });
  await weir.warm([fourth.path]);
  await weir.change(update(fourth, "'post_name' => 'renamed'"), { text: "/renamed/", comesTo: ["/"], hits });
  assert.equal((await weir.get(fourth.path)).headers.location, `${home}/renamed/`);
});

test("blocks that show other posts, terms or fields follow them", async (t) => {
  const weir = await startWeir(t);
  const hits = [unrelated.path];
  const reusable = await publish("reusable", { post_type: "wp_block" });
  const holder = await publish("holder", { post_content: `<!-- wp:block {"ref":${reusable.id}} /--> [price]` });
  const latest = await publish("latest", { post_content: '<!-- wp:latest-posts {"displayPostContent":true} /-->' });
  const months = await publish("months", { post_content: "<!-- wp:archives /--><!-- wp:categories /-->" });
  const shown = await publish("shown");

  await weir.change(update(shown, "'post_content' => 'Anew'"), { text: "Anew", comesTo: [latest.path], hits });
  await weir.change(() => publish("newest"), { text: "Title of newest", comesTo: [latest.path], hits });
  await weir.change(update(reusable, "'post_content' => 'Anew'"), { text: "Anew", comesTo: [holder.path], hits });
  await weir.change(`update_post_meta(${holder.id}, '_price', 7)`, { text: "Price: 7", comesTo: [holder.path], hits });
  await weir.change(() => publish("june", { post_date: "2019-06-01 00:00:00" }), {
    text: "June 2019",
    comesTo: [months.path],
    hits,
  });
  const mosses = await newCategory("Mosses");
  await weir.change(`wp_set_post_categories(${shown.id}, [${mosses}])`, {
    text: "Mosses",
    comesTo: [months.path, shown.path],
    hits,
  });
  await weir.change(`wp_update_term(${mosses}, 'category', ['name' => 'Lichens'])`, {
    text: "Lichens",
    comesTo: [months.path, shown.path, "/category/mosses/"],
    hits,
  });
  await weir.change(`wp_delete_term(${mosses}, 'category')`, { text: "Lichens", leaves: [months.path, shown.path] });
});

test("a page's title reaches the navigation everywhere, and its text only the page", async (t) => {
  const weir = await startWeir(t);
  const about = await publish("about", { post_type: "page" });
  const hits = ["/", unrelated.path];
  await weir.change(update(about, "'post_content' => 'Anew'"), { text: "Anew", comesTo: [about.path], hits });
  await weir.change(update(about, "'post_title' => 'Our story'"), { text: "Our story", comesTo: hits });
  await weir.change(() => publish("contact", { post_type: "page" }), { text: "Title of contact", comesTo: hits });
});

test("a menu's link follows a post that is made private, and a link to a page follows its parent", async (t) => {
  const weir = await startWeir(t);
  const plan = await publish("plan");
  const link = { label: "Our plan", url: plan.path, kind: "post-type", id: plan.id };
  const draft = await publish("old-plan", { post_status: "draft" });
  const oldLink = { label: "Our old plan", url: draft.path, type: "post", id: draft.id };
  const post_content = [link, oldLink].map((given) => `<!-- wp:navigation-link ${JSON.stringify(given)} /-->`).join("");
  // It replaces the header's list of all pages.
  const menu = await publish("menu", { post_type: "wp_navigation", post_content });
  const pages = [unrelated.path];
  await t.test("the menu", async () => {
    await weir.change(update(plan, "'post_status' => 'private'"), { text: link.label, leaves: pages });
    await weir.change(update(plan, "'post_status' => 'publish'"), { text: link.label, comesTo: pages });
  });
  await t.test("a link from before links had a kind", () =>
    weir.change(`wp_publish_post(${draft.id})`, { text: oldLink.label, comesTo: pages }),
  );
  await t.test("the parent", async () => {
    const parent = await publish("parent", { post_type: "page" });
    const child = await publish("child", { post_type: "page", post_parent: parent.id });
    const comesTo = [(await publish("linking", { post_content: `[permalink id=${child.id}]` })).path];
    await weir.change(update(parent, "'post_name' => 'elder'"), { text: "/elder/child/", comesTo, hits: pages });
  });
  await php(`wp_delete_post(${menu.id}, true)`);
});

test("a comment shows once it is approved, and until then purges nothing", async (t) => {
  const weir = await startWeir(t);
  const recent = await publish("recent", { post_content: "<!-- wp:latest-comments /-->" });
  const post = await publish("discussed");
  const pages = [post.path, recent.path];
  const hits = [unrelated.path];
  const visitor = await browse(t);
  const purges = await weir.purges();
  await visitor.goto(post.path);
  await visitor.fill("#comment", "Well said");
  await visitor.fill("#author", "Robin");
  await visitor.fill("#email", "robin@example.test");
  await visitor.check("#wp-comment-cookies-consent");
  await submit(visitor, "#submit");
  assert.match(await visitor.innerText("body"), /awaiting moderation/);
  assert.deepEqual(await weir.purges(), purges);

  const id = await php(`return get_comments(['post_id' => ${post.id}])[0]->comment_ID`);
  await weir.change(`wp_set_comment_status(${id}, 'approve')`, { text: "Well said", comesTo: pages, hits });
  await weir.change(`wp_update_comment(['comment_ID' => ${id}, 'comment_content' => 'Badly said'])`, {
    text: "Badly said",
    comesTo: pages,
    hits,
  });
  await weir.change(`wp_spam_comment(${id})`, { text: "Badly said", leaves: pages, hits });
  await weir.change(`wp_insert_comment(['comment_post_ID' => ${post.id}, 'comment_content' => 'Trusted'])`, {
    text: "Trusted",
    comesTo: pages,
    hits,
  });
});

test("feeds follow comments, and people who are erased or deleted leave the site", async (t) => {
  const weir = await startWeir(t, { vars: { CACHE_CONTENT_TYPES: "*" } });
  const post = await publish("signed");
  const signed = "'comment_author' => 'Sam Birch', 'comment_author_email' => 'sam@example.test'";
  const pages = [post.path, `${post.path}feed/`, "/comments/feed/"];
  await t.test("a comment", () =>
    weir.change(`wp_insert_comment(['comment_post_ID' => ${post.id}, ${signed}])`, {
      text: "Sam Birch",
      comesTo: pages,
    }),
  );
  await t.test("an erasure", () =>
    weir.change("wp_comments_personal_data_eraser('sam@example.test')", { text: "Sam Birch", leaves: pages }),
  );
  await t.test("a user without posts", async () => {
    const id = await php("return wp_insert_user(['user_login' => 'kim', 'user_pass' => 'x'])");
    const purges = await weir.purges();
    for (const _ of [1, 2]) assert.equal((await weir.get("/author/kim/")).status, 200);
    await php(`wp_delete_user(${id})`);
    await weir.passBound();
    assert.equal((await weir.get("/author/kim/")).status, 404);
    assert.deepEqual(await weir.purges(), purges);
  });
});

test("options, authors and the site editor's templates purge the site, and nothing else in Weir", async (t) => {
  const weir = await startWeir(t, { vars: { COLLECTIONS: { notes: {} } } });
  await weir.rig.admin(0, "PUT", "/records/notes/1", { v: 1 }, { headers: { "surrogate-key": "site" } });
  const comesTo = ["/", unrelated.path];
  const admin = await browse(t, "admin");
  await admin.goto("/wp-admin/options-general.php");
  await admin.fill("#blogname", "Bracken");
  await weir.warm(["/api/records/notes/1"]);
  await weir.change(() => submit(admin, "#submit"), { text: "Bracken", comesTo, hits: ["/api/records/notes/1"] });

  await weir.change("update_option('date_format', 'Y~m~d')", { text: "2020~01~", comesTo });
  await weir.change("wp_update_user(['ID' => 1, 'display_name' => 'Alex Reed'])", {
    text: "Alex Reed",
    comesTo: [unrelated.path],
  });
  const saveFooter = `wp_set_current_user(1);
    $request = new WP_REST_Request('POST', '/wp/v2/template-parts/twentytwentythree//footer');
    $request->set_param('content', 'A new footer');
    rest_do_request($request)`;
  await weir.change(saveFooter, { text: "A new footer", comesTo });
});

test("a classic theme: the switch, menus, the customizer and links to the next post", async (t) => {
  const weir = await startWeir(t);
  const comesTo = ["/", unrelated.path];
  await weir.change("switch_theme('twentytwentyone')", { text: "themes/twentytwentyone", comesTo });
  try {
    const menu = await php(`update_option('sidebars_widgets', ['array_version' => 3]);
      set_theme_mod('nav_menu_locations', ['primary' => $menu = wp_create_nav_menu('Main')]);
      return $menu`);
    const item = "['menu-item-title' => 'Our shop', 'menu-item-url' => '/shop/', 'menu-item-status' => 'publish']";
    await weir.change(`wp_update_nav_menu_item(${menu}, 0, ${item})`, { text: "Our shop", comesTo });
    const admin = await browse(t, "admin");
    async function customize() {
      await admin.goto("/wp-admin/customize.php?autofocus[control]=blogdescription");
      await admin.fill("#_customize-input-blogdescription", "All about ferns");
      await admin.getByRole("button", { name: "Publish", exact: true }).click();
      await admin.getByRole("button", { name: "Published" }).waitFor();
      await admin.close();
    }
    await weir.change(customize, { text: "All about ferns", comesTo });
    await weir.change("set_theme_mod('background_color', 'abcdef')", { text: "#abcdef", comesTo });
    await weir.change("wp_update_custom_css_post('.fronds {}')", { text: ".fronds", comesTo });

    const hits = [unrelated.path];
    const before = await publish("before", { post_date: "2016-01-01 00:00:00" });
    const later = await publish("later", { post_date: "2016-01-03 00:00:00" });
    const neighbours = [before.path, later.path];
    const between = await publish("between", { post_date: "2016-01-02 00:00:00", post_status: "draft" });
    await weir.change(`wp_publish_post(${between.id})`, { text: between.title, comesTo: neighbours, hits });
    await weir.change(update(between, "'post_title' => 'Midway'"), { text: "Midway", comesTo: neighbours, hits });
    await weir.change(`wp_trash_post(${between.id})`, { text: "Midway", leaves: neighbours, hits });
  } finally {
    await php("switch_theme('twentytwentythree')");
  }
});

test("lists expire when a scheduled post is due, and show it once WP-Cron has run", async (t) => {
  const weir = await startWeir(t);
  await weir.warm(["/", unrelated.path]);
  const inTwoHours = new Date(Date.now() + 2 * HOUR).toISOString().slice(0, 19).replace("T", " ");
  const post = await publish("scheduled", { post_status: "future", post_date: inTwoHours });
  await weir.warm(["/"]);

  // PHP's clock cannot be moved, so the post's time is brought forward behind the plugin's back.
  await php(`$now = gmdate('Y-m-d H:i:s', time() - 1);
    $wpdb->update('wp_posts', ['post_date' => $now, 'post_date_gmt' => $now], ['ID' => ${post.id}]);
    _set_cron_array([]);
    wp_schedule_single_event(time() - 1, 'publish_future_post', [${post.id}])`);
  assert.equal((await fromOrigin("/")).headers["surrogate-control"], "max-age=60");
  await weir.rig.advance(90 * MINUTE);
  await weir.assertHits(["/"]);
  await weir.rig.advance(30 * MINUTE);
  assert.equal((await weir.get("/")).tier, "origin", "a visit reaches WordPress, which can start WP-Cron");
  await weir.assertHits([unrelated.path]);

  const purges = (await weir.purges()).length;
  await weir.get("/wp-cron.php");
  await until(async () => (await weir.purges()).length > purges);
  assert.match((await weir.purges())[0].subjects.join(), /-list-post\b/);
  await weir.passBound();
  for (const isolate of [0, 1]) assert.ok((await weir.get("/", {}, isolate)).text.includes(post.title));
  await php(`wp_delete_post(${post.id}, true)`);
});

test("a page with a nonce expires before the nonce does, and no life is made longer", async (t) => {
  const weir = await startWeir(t);
  const old = { post_date: "2018-01-01 00:00:00" };
  const form = await publish("form", { ...old, post_content: "[form]" });
  const brief = await publish("brief", { ...old, post_content: "[form][cache_control value=max-age=600]" });
  assert.equal((await fromOrigin(brief.path)).headers["surrogate-control"], "max-age=600");
  await weir.warm([form.path, unrelated.path]);
  await weir.rig.advance(11 * HOUR);
  assert.equal((await weir.get(form.path)).tier, "origin");
  await weir.assertHits([unrelated.path]);
});

test("the login page and unknown cookies leave the cache on, and logging in turns it off", async (t) => {
  const weir = await startWeir(t);
  await weir.warm([unrelated.path]);
  const page = await browse(t);
  const cacheOf = async () => (await page.goto(unrelated.path)).headers()["x-cache"];
  await page.goto("/wp-login.php");
  await page.context().addCookies([{ name: "some_widget", value: "1", url: home }]);
  assert.ok((await page.context().cookies()).some(({ name }) => name === "wordpress_test_cookie"));
  assert.equal(await cacheOf(), "HIT");
  await site.logIn(page, "editor");
  assert.equal(await cacheOf(), "BYPASS");
  assert.ok(await page.isVisible("#wpadminbar"));

  const cookies = ["PHPSESSID", "woocommerce_items_in_cart", "wp_woocommerce_session_1", "comment_author_1"];
  for (const name of cookies) assert.equal((await weir.get(unrelated.path, { cookie: `${name}=1` })).cache, "BYPASS");
});

test("personal and unfinished pages are not stored, even where Weir's settings would allow it", async (t) => {
  const hash = await php("return COOKIEHASH");
  const VARY_COOKIES = [`wp-postpass_${hash}`, `wordpress_logged_in_${hash}`];
  const weir = await startWeir(t, { vars: { SITE_PRESET: undefined, IGNORED_COOKIES: "*", VARY_COOKIES } });
  const old = { post_date: "2018-01-01 00:00:00" };
  async function assertNotStored(path, text, page) {
    const cookies = (await page?.context().cookies(home)) ?? [];
    const cookie = cookies.map(({ name, value }) => `${name}=${value}`).join("; ");
    for (const visit of [1, 2]) {
      const answer = await weir.get(path, page && { cookie });
      assert.ok(answer.text.includes(text), `${path} lacks ${text}`);
      assert.match(answer.reason, /^(private|no-store)$/, `visit ${visit} to ${path}`);
    }
  }

  const locked = await publish("members", { ...old, post_password: "sesame" });
  const page = await browse(t);
  await page.goto(locked.path);
  await page.fill("[name=post_password]", "sesame");
  await submit(page, "[name=Submit]");
  await assertNotStored(locked.path, locked.text, page);
  assert.ok(!(await weir.get(locked.path)).text.includes(locked.text));

  const session = await php("return wp_generate_auth_cookie(2, time() + 3600, 'logged_in')");
  await page.context().clearCookies();
  await page.context().addCookies([{ name: VARY_COOKIES[1], value: encodeURIComponent(session), url: home }]);
  await assertNotStored(unrelated.path, "wpadminbar", page);

  for (const shortcode of ["do_not_cache", "flush"]) {
    const post = await publish(shortcode, { ...old, post_content: `Its text [${shortcode}]` });
    await assertNotStored(post.path, "Its text");
  }
});

test("drafts, autosaves, locks, transients, spam and view counts purge nothing", async (t) => {
  const weir = await startWeir(t);
  const post = await publish("quiet", { post_content: "[count_views]", post_date: "2018-01-01 00:00:00" });
  const purges = await weir.purges();
  assert.match(purges[0].subjects.join(), new RegExp(`wp[0-9a-f]{8}-post-${post.id}\\b`));

  await weir.get(post.path);
  assert.ok(await php(`return get_post_meta(${post.id}, 'views', true) > 0`));
  const draft = await publish("unfinished", { post_status: "draft", post_category: [1] });
  await php(`wp_set_current_user(1);
    ${update(draft, "'post_title' => 'Still unfinished'")};
    wp_set_post_lock(${post.id});
    _wp_put_post_revision(['ID' => ${post.id}, 'post_title' => 'Autosaved'], true);
    set_transient('weather', 'rain', 60);
    update_option('some_plugin_last_run', time());
    foreach (['first', 'second'] as $answer) update_user_meta(1, 42, $answer);
    wp_schedule_single_event(time() + 3600, 'some_job');
    wp_insert_comment(['comment_post_ID' => ${post.id}, 'comment_approved' => 'spam']);
    get_password_reset_key(wp_get_current_user())`);
  assert.deepEqual(await weir.purges(), purges);
});

test("a failed purge is named in wp-admin, and is retried with all its tags", async (t) => {
  const weir = await startWeir(t);
  const posts = [await publish("one"), await publish("two")];
  const editor = await browse(t, "editor");
  async function editDuringOutage() {
    await weir.rig.fail({ d1: { mode: "fail" } });
    for (const post of posts) await php(update(post, "'post_content' => 'Mended'"));
    await editor.goto("/wp-admin/edit.php");
    assert.match(await editor.innerText("#weir-cache-failure"), /Weir answered 503 \([\w-]+\): \w/);
    await weir.rig.fail({});
    await weir.passBound();
    await until(async () => {
      await fromOrigin("/wp-cron.php");
      return php("return WeirCache\\PendingPurges::read()->merged()->isEmpty()");
    });
  }
  await weir.change(editDuringOutage, { text: "Mended", comesTo: posts.map(({ path }) => path) });
  await editor.reload();
  assert.equal(await editor.locator("#weir-cache-failure").count(), 0);
});

test("the settings page names a wrong token or address, and its button purges every page", async (t) => {
  const weir = await startWeir(t);
  const admin = await browse(t, "admin");
  await admin.goto(SETTINGS);
  async function noticeAfterSaving(url, token) {
    await admin.fill("#weir-url", url);
    await admin.fill("#weir-token", token);
    await submit(admin, "text=Save and test");
    return (await admin.locator(".notice").allInnerTexts()).join();
  }
  assert.match(await noticeAfterSaving(site.weirUrl, await weir.newToken("other", "stats")), /403 \(outside-scope\)/);
  assert.match(await noticeAfterSaving(`${site.weirUrl}/?api`, weir.token), /Not saved: give an address/);
  assert.match(await noticeAfterSaving(`${site.weirUrl}/wp-login.php`, weir.token), /200, but not as Weir does/);
  assert.match(await noticeAfterSaving(`${site.weirUrl}/api/`, weir.token), /took the token/);

  const post = await publish("imported");
  async function importAndPurge() {
    await php(`$wpdb->update('wp_posts', ['post_content' => 'By SQL'], ['ID' => ${post.id}])`);
    await submit(admin, "#purge");
  }
  await weir.change(importAndPurge, { text: "By SQL", comesTo: [post.path, "/"] });

  const purges = await weir.purges();
  const editor = await browse(t, "editor");
  assert.equal((await editor.goto(SETTINGS)).status(), 403);
  await editor.goto("/wp-admin/profile.php");
  const editorsNonce = async (action) => {
    const { name, value } = (await editor.context().cookies()).find(({ name }) => name.includes("logged_in"));
    return php(
      `$_COOKIE['${name}'] = urldecode('${value}'); wp_set_current_user(2); return wp_create_nonce('${action}')`,
    );
  };
  const statusOf = (page, fields) =>
    page.evaluate(
      async (fields) => (await fetch("admin-post.php", { method: "POST", body: new URLSearchParams(fields) })).status,
      fields,
    );
  for (const action of ["weir_cache_save", "weir_cache_purge"]) {
    assert.equal(await statusOf(admin, { action }), 403, "an admin without a nonce");
    assert.equal(await statusOf(editor, { action, _wpnonce: await editorsNonce(action) }), 403, "an editor with one");
  }
  assert.deepEqual(await weir.purges(), purges);
});

test("constants outrank the stored settings", async (t) => {
  const weir = await startWeir(t);
  const post = await publish("configured");
  await php(`WeirCache\\Settings::save('${site.weirUrl}/wrong', 'wrong')`);
  const constants = { WEIR_URL: site.weirUrl, WEIR_TOKEN: weir.token };
  await weir.change(() => php(update(post, "'post_content' => 'Anew'"), constants), {
    text: "Anew",
    comesTo: [post.path],
  });
});

test("other code can ask for a purge, and say which options and fields need one", async (t) => {
  const weir = await startWeir(t);
  const post = await publish("hooked");
  const triggers = {
    ByPostHook: `do_action('weir_cache_purge_post', ${post.id})`,
    BySiteHook: "do_action('weir_cache_purge_site')",
    ByOption: "add_filter('weir_cache_option_purges', '__return_true'); update_option('banner', 'on')",
    ByField: `add_filter('weir_cache_meta_purges', '__return_true'); update_post_meta(${post.id}, '_edit_last', 2)`,
  };
  for (const [text, trigger] of Object.entries(triggers)) {
    const bySql = `$wpdb->update('wp_posts', ['post_content' => '${text}'], ['ID' => ${post.id}])`;
    await weir.change(`${bySql}; ${trigger}`, { text, comesTo: [post.path] });
  }
});

test("hundreds of posts make no large header, no large purge and no query each", async (t) => {
  const weir = await startWeir(t);
  const [id] = await php(`return array_map(fn ($n) => wp_insert_post(
    ['post_title' => "Bulk $n", 'post_status' => 'publish', 'post_date' => '2017-01-01 00:00:00']), range(1, 200))`);
  assert.equal((await weir.purges())[0].count, 1);
  const selects = () => php(`return (int) $wpdb->get_var("SHOW GLOBAL STATUS LIKE 'Com_select'", 1)`);
  const before = await selects();
  // It asks for the ids of all posts.
  assert.match((await fromOrigin("/wp-sitemap.xml")).headers["cache-groups"], /-any-post"/);
  assert.ok((await selects()) - before < 150);

  const post_content = '<!-- wp:latest-posts {"postsToShow":300} /-->';
  const index = await publish("everything", { post_content });
  const { headers } = await fromOrigin(index.path);
  assert.ok(JSON.stringify(headers).length < 3000);
  await weir.change(update({ id }, "'post_title' => 'Found again'"), {
    text: "Found again",
    comesTo: [index.path],
    hits: [unrelated.path],
  });
});

test("deactivating purges the site, and deleting the plugin leaves nothing behind", async (t) => {
  const weir = await startWeir(t);
  await weir.warm([unrelated.path]);
  await php("deactivate_plugins('weir-cache/weir-cache.php')");
  await weir.passBound();
  assert.equal((await weir.get(unrelated.path)).tier, "origin");
  await php("uninstall_plugin('weir-cache/weir-cache.php')");
  assert.deepEqual(
    await php(`return $wpdb->get_col("SELECT option_name FROM wp_options WHERE option_name LIKE 'weir%'")`),
    [],
  );
});
