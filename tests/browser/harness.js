// Starts `spanloom dev` and Chromium, and sends telemetry.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";

import { chromium } from "playwright-core";

const PATIENCE = 60_000;

export async function eventually(what, condition) {
  for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await pause(100)) {
    const result = await condition();
    if (result) return result;
  }
  assert.fail(`gave up waiting until ${what}`);
}

async function freeAddresses(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const addresses = servers.map((server) => `127.0.0.1:${server.address().port}`);
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return addresses;
}

export async function startSpanloom({ flags = [], conversations = {} } = {}) {
  const [listen, http_addr, grpc_addr, admin_addr] = await freeAddresses(4);
  const folder = mkdtempSync(join(tmpdir(), "spanloom-browser-"));
  const config = join(folder, "settings.yaml");
  const settings = { admin_addr, gateway: { http_addr, grpc_addr }, conversations: { listen, ...conversations } };
  writeFileSync(config, JSON.stringify(settings));
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("SPANLOOM")));
  const child = spawn(process.env.SPANLOOM, ["dev", "--config", config, ...flags], { env });
  const exited = once(child, "exit");
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  const stop = async () => {
    child.kill("SIGKILL");
    await exited;
    rmSync(folder, { recursive: true, force: true });
  };

  const url = `http://${listen}/`;
  const answers = (address) => fetch(`http://${address}/`).then(Boolean, () => false);
  await eventually("dev prints the page's address and listens", async () => {
    assert.equal(child.exitCode, null, output);
    return output.includes(`http://${listen}`) && (await answers(listen)) && (await answers(http_addr));
  }).catch(async (error) => {
    await stop();
    throw error;
  });

  const post = async (path, body) => {
    const request = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
    const response = await fetch(`http://${http_addr}${path}`, request);
    assert.ok(response.ok, await response.text());
  };
  const read = async (path) => (await fetch(`${url}api/v1/${path}`)).json();
  return { url, post, read, stop };
}

export function startBrowser() {
  const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"];
  return chromium.launch({ executablePath: process.env.CHROMIUM, args });
}

/** A page that fails its test on a script error, a dialog, a breach of the policy or a request to elsewhere. */
export async function openPage(test, browser, url, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1280, height: 800 }, locale: "en-GB", ...options });
  const page = await context.newPage();
  page.setDefaultTimeout(PATIENCE);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(`dialog: ${dialog.message()}`) && dialog.dismiss());
  page.on("request", (request) => new URL(request.url()).origin === new URL(url).origin || faults.push(request.url()));
  page.on("console", (message) => /Content Security Policy/i.test(message.text()) && faults.push(message.text()));
  test.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  return page;
}

export const hex = (bytes) => randomBytes(bytes).toString("hex");

export const said = (role, content) => ({ role, parts: [{ type: "text", content }] });

/** An OTLP/JSON request of one trace. Each span is the child of the one before it. */
export function trace(service, spans) {
  const [traceId, start] = [hex(16), Date.now() - 1000];
  const attributes = (values) =>
    Object.entries(values).map(([key, value]) => ({
      key,
      value: { stringValue: typeof value === "string" ? value : JSON.stringify(value) },
    }));
  const ids = spans.map(() => hex(8));
  const encoded = spans.map(({ name, failure, ...values }, depth) => ({
    traceId,
    spanId: ids[depth],
    parentSpanId: ids[depth - 1],
    name,
    startTimeUnixNano: `${start + depth}000000`,
    endTimeUnixNano: `${start + 500 - depth}000000`,
    attributes: attributes(values),
    status: failure && { code: 2, message: failure },
  }));
  const resource = { attributes: attributes({ "service.name": service }) };
  return { resourceSpans: [{ resource, scopeSpans: [{ spans: encoded }] }] };
}

export function chatSpan(input, output, more = {}) {
  return {
    name: "chat",
    "gen_ai.operation.name": "chat",
    "gen_ai.request.model": "gpt-4o",
    "gen_ai.input.messages": input,
    "gen_ai.output.messages": output,
    ...more,
  };
}
