// Shows the view that the address names.

/** @import { Page, Project } from "./types.js" */
import { get, readKey } from "./api.js";
import { chatPage } from "./chat.js";
import { el } from "./dom.js";
import { icon } from "./icons.js";
import { listPage } from "./list.js";
import { amend, current, toList } from "./route.js";
import { failure } from "./states.js";
import { sessionPage, tracePage } from "./trace.js";

const THEME = "spanloom.theme";

/** @type {Map<string, (id: string, signal: AbortSignal) => Promise<Page>>} */
const PAGES = new Map([
  ["conversations", chatPage],
  ["traces", tracePage],
  ["sessions", sessionPage],
]);

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const picker = /** @type {HTMLSelectElement} */ (byId("project"));
let showing = new AbortController();

/** Fills the picker, and puts a project in an address that has none. Says whether there is any. */
async function chooseProject() {
  /** @type {{projects: Project[]}} */
  const { projects } = await get(["projects"], { organization: null, project: null });
  const first = projects.find(({ project }) => project === "default") ?? projects[0];
  if (first && !current().parameters.has("project")) amend({ ...first });
  const { parameters } = current();
  const name = (/** @type {Project} */ { organization, project }) =>
    organization === "default" ? project : `${organization} / ${project}`;
  picker.replaceChildren(...projects.map((project) => el("option", { value: toList({ ...project }) }, name(project))));
  picker.value = toList({ organization: parameters.get("organization") ?? "default" });
  picker.hidden = projects.length === 0;
  return projects.length > 0;
}

async function show() {
  showing.abort();
  const { signal } = (showing = new AbortController());
  const view = byId("view");
  view.setAttribute("aria-busy", "true");
  /** @type {Page} */
  let page;
  try {
    await chooseProject();
    const { view: name, id } = current();
    page = await (PAGES.get(name)?.(id, signal) ?? listPage(signal, chooseProject));
  } catch (error) {
    page = { title: "Unavailable", content: failure(error, show) };
  }
  if (signal.aborted) return;
  document.title = `${page.title} · Spanloom`;
  byId("home").setAttribute("href", toList());
  byId("forget-key").hidden = !readKey.get();
  view.replaceChildren(page.content);
  view.removeAttribute("aria-busy");
  view.focus({ preventScroll: true });
  scrollTo(0, 0);
  page.shown?.();
}

const root = document.documentElement;
root.dataset.theme = localStorage.getItem(THEME) ?? "";
byId("theme").append(icon("theme"));
byId("theme").addEventListener("click", () => {
  const isDark = root.dataset.theme
    ? root.dataset.theme === "dark"
    : matchMedia("(prefers-color-scheme: dark)").matches;
  root.dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem(THEME, root.dataset.theme);
});
byId("forget-key").addEventListener("click", () => {
  readKey.forget();
  void show();
});
picker.addEventListener("change", () => (location.hash = picker.value));
addEventListener("hashchange", show);
void show();
