import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { after, before, describe, test } from "node:test";

import { chatSpan, eventually, openPage, said, startBrowser, startSpanloom, trace } from "./harness.js";

let browser;
before(async () => (browser = await startBrowser()));
after(() => browser.close());

const sees = (scope, text) => scope.getByText(text).first().waitFor();
const hasRows = (page, count) =>
  eventually(`the list has ${count} rows`, async () => (await page.locator("a.row").count()) === count);

async function ownServer(test, options) {
  const spanloom = await startSpanloom(options);
  test.after(spanloom.stop);
  return spanloom;
}

const oneTurn = (id, text) =>
  trace("shop", [chatSpan([said("user", text)], [said("assistant", `Re: ${text}`)], { "gen_ai.conversation.id": id })]);

test("markup stays text from the list to a conversation to a trace", async (t) => {
  const spanloom = await ownServer(t);
  const markup = (place) => `<img src=x onerror=alert(1)><script>alert(2)</script>"'><b id=planted>${place}</b>`;
  const [id, session] = [`${markup("id")}/?#%`, markup("session")];
  const toolCall = { type: "tool_call", id: "1", name: markup("tool"), arguments: { query: markup("arguments") } };
  const input = [
    said("system", markup("system")),
    said("user", markup("question")),
    { role: "assistant", parts: [toolCall] },
    { role: "tool", parts: [{ type: "tool_call_response", id: "1", response: markup("result") }] },
  ];
  const reply = said("assistant", `${markup("reply")}\n\`\`\`html\n${markup("code")}\n\`\`\``);
  reply.parts.push({ type: "uri", modality: "image", uri: "javascript:alert(3)" });
  const root = { "gen_ai.conversation.id": id, "user.id": markup("user"), "session.id": session };
  await spanloom.post(
    "/v1/traces",
    trace(markup("service"), [
      { name: markup("root"), failure: markup("failure"), ...root },
      { name: markup("span"), "gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": markup("agent") },
      chatSpan(input, [reply], { "gen_ai.response.id": "r-1", "gen_ai.request.model": markup("model") }),
    ]),
  );
  await spanloom.post("/v1/feedback", { name: markup("name"), comment: markup("comment"), response_id: "r-1" });
  const listed = async () => (await spanloom.read("conversations?feedback=any")).conversations.length;
  await eventually("the feedback is joined", listed);

  const page = await openPage(t, browser, spanloom.url);
  const showsAsText = async (selector, places) => {
    for (const place of places) {
      await page
        .locator(selector, { hasText: markup(place) })
        .first()
        .waitFor();
    }
    assert.equal(await page.locator("main :is(img, script, #planted, [onerror], a:not([href^='#/']))").count(), 0);
  };
  await showsAsText("a.row", ["question", "service", "user", "agent"]);
  await page.locator("a.row").click();
  await showsAsText(".turns", ["question", "reply", "code", "agent", "model", "tool", "result", "name", "comment"]);
  await showsAsText("aside", ["id", "user", "session"]);
  assert.ok((await page.title()).includes(markup("question")));
  await page.getByRole("link", { name: "Trace", exact: true }).click();
  await showsAsText(".waterfall", ["session", "root", "span"]);
  await showsAsText(".details", ["failure"]);
  await page.getByRole("treeitem").last().click();
  await showsAsText(".details", ["system", "question", "reply", "comment"]);
  await page.locator("a.session").click();
  await showsAsText("h1", ["session"]);

  const parse = () => new DOMParser().parseFromString("<b>", "text/html");
  await assert.rejects(page.evaluate(parse), /TrustedHTML/);
});

test("an empty list says what to do, and fills as traffic comes", async (t) => {
  const spanloom = await ownServer(t);
  const page = await openPage(t, browser, spanloom.url);
  await sees(page, "No conversations yet");
  await spanloom.post("/v1/traces", oneTurn("live", "first question"));
  await page.getByRole("link", { name: /first question/ }).click();
  await sees(page, "Re: first question");
  await spanloom.post("/v1/traces", oneTurn("live", "second question"));
  await page.getByRole("button", { name: "Show new activity" }).click();
  await sees(page, "Re: second question");

  await page.goto(`${spanloom.url}#/conversations/unknown`);
  await sees(page, "no such conversation");
  await spanloom.stop();
  await page.getByRole("link", { name: "All conversations" }).click();
  await sees(page, "Spanloom does not answer");
});

test("long lists and long conversations come a page at a time", async (t) => {
  const spanloom = await ownServer(t);
  const requests = Array.from({ length: 160 }, (_, number) =>
    oneTurn(number < 50 ? `c-${number}` : "long", `q${number}`),
  );
  await spanloom.post("/v1/traces", { resourceSpans: requests.flatMap((request) => request.resourceSpans) });
  await eventually("all turns are in", async () => (await spanloom.read("conversations/long")).message_count === 220);
  const page = await openPage(t, browser, spanloom.url);
  await hasRows(page, 50);
  await page.getByRole("button", { name: "Show older" }).click();
  await hasRows(page, 51);

  const { messages } = await spanloom.read("conversations/long?cursor=219");
  await page.goto(`${spanloom.url}#/conversations/long?message=${messages[0].id}`);
  await sees(page.locator("article:focus"), messages[0].parts[0].content);
  assert.equal(await page.locator("article").count(), 220);
});

test("the list says how far back it reaches", async (t) => {
  const spanloom = await ownServer(t, { conversations: { max_size: "1MiB" } });
  const page = await openPage(t, browser, spanloom.url);
  await sees(page, "kept for 3 days");
  const noise = () => Array.from({ length: 2000 }, () => randomBytes(8).toString("hex")).join(" ");
  for (let number = 0; number < 50; number++) await spanloom.post("/v1/traces", oneTurn(`c-${number}`, noise()));
  await sees(page, /Reaches back to .* size budget/);
});

test("the page asks for a read key, and keeps it out of the address", async (t) => {
  const hash = createHash("sha256").update("right-key").digest("hex");
  const spanloom = await ownServer(t, { conversations: { keys: [{ hash, project: "default" }] } });
  await spanloom.post("/v1/traces", oneTurn("c", "private question"));
  const page = await openPage(t, browser, spanloom.url);
  for (const [key, outcome] of [
    ["wrong-key", "not accepted"],
    ["right-key", "private question"],
  ]) {
    await page.getByLabel("Read key").fill(key);
    await page.keyboard.press("Enter");
    await sees(page, outcome);
  }
  assert.ok(!page.url().includes("key"));
  await page.getByRole("button", { name: "Forget key" }).click();
  await sees(page, "Enter a read key");
});

describe("with the demo's traffic", () => {
  let spanloom, refund;
  const find = (service, test) =>
    eventually(`the demo has a conversation of ${service}`, async () => {
      const { conversations } = await spanloom.read(`conversations?service=${service}`);
      return conversations.find(({ totals }) => test(totals));
    });
  const open = (t, { id }, options) => openPage(t, browser, `${spanloom.url}#/conversations/${id}`, options);
  before(async () => {
    spanloom = await startSpanloom({ flags: ["--demo"] });
    refund = await find("support-desk", (totals) => totals.turns === 3 && totals.negative_feedback === 2);
  });
  after(() => spanloom.stop());

  test("filters narrow the list and can be shared", async (t) => {
    const page = await openPage(t, browser, spanloom.url);
    await page.getByLabel("user").fill(refund.user_id);
    await page.locator("select[name=feedback]").selectOption("negative");
    await hasRows(page, 1);
    const shared = await openPage(t, browser, page.url());
    await hasRows(shared, 1);
    assert.equal(await shared.getByLabel("user").inputValue(), refund.user_id);
    await shared.getByLabel("agent").fill("nobody");
    await sees(shared, "No conversation matches");
  });

  test("a thumbs down leads to its reply, beside the tool that failed", async (t) => {
    const page = await open(t, refund, { viewport: { width: 1280, height: 900 } });
    await sees(page.locator(".tool.failed"), "timed out");
    if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT });
    await page.locator("aside .verdict", { hasText: "thumbs down" }).getByRole("button").click();
    await sees(page.locator("article:focus"), "Done!");
    await sees(page.locator("article:focus"), "my account shows no refund");
  });

  test("turns without an ID say why they are here, and a regenerated reply unfolds", async (t) => {
    const page = await open(t, await find("trip-planner", (totals) => totals.turns === 4 && totals.feedback === 2));
    await sees(page, "Its prompt quotes an earlier reply");
    assert.equal(await page.getByText("a long walk and a picnic").isVisible(), false);
    await page.getByText("Earlier reply, regenerated").click();
    await sees(page.locator(".branch"), "A picnic in the rain?");
  });

  test("the keyboard leads from the list to a model's input", async (t) => {
    const page = await openPage(t, browser, `${spanloom.url}#/?user=${refund.user_id}`);
    const tabTo = async (selector) => {
      await page.locator(selector).first().waitFor();
      await eventually(`Tab reaches ${selector}`, async () => {
        await page.keyboard.press("Tab");
        return page.locator(`${selector}:focus`).count();
      });
    };
    for (const selector of ["a.row", "a.to-trace"]) {
      await tabTo(selector);
      await page.keyboard.press("Enter");
    }
    await tabTo("[role=treeitem]");
    for (const key of ["Home", "ArrowDown", "ArrowDown", "ArrowDown"]) await page.keyboard.press(key);
    await sees(page.locator(".details"), "Name the team for this message.");
    await page.reload();
    await sees(page.locator(".details"), "Name the team for this message.");
    await tabTo("[role=treeitem]");
    for (const key of ["Home", "ArrowLeft"]) await page.keyboard.press(key);
    assert.equal(await page.getByRole("treeitem").count(), 1);
  });

  test("every view fits a phone, in the dark and in the light", async (t) => {
    const page = await open(t, refund, { viewport: { width: 360, height: 700 }, colorScheme: "dark" });
    const views = [
      ["", ".turn"],
      ["a.to-trace", ".exchange h3"],
      ["a.session", "a.row"],
      ["a.brand", ".filters"],
    ];
    for (const [link, content] of views) {
      if (link) await page.locator(link).first().click();
      await page.locator(content).first().waitFor();
      assert.ok((await page.evaluate(() => document.documentElement.scrollWidth)) <= 360, content);
    }
    const red = () =>
      page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.documentElement).backgroundColor)));
    assert.ok((await red()) < 50);
    await page.getByRole("button", { name: /light and dark/ }).click();
    await page.reload();
    assert.ok((await red()) > 200);
  });
});
