// All that a view shows is named in the address, after the `#`, so any view can be shared as a link.

/** @typedef {Record<string, string | null | undefined>} Parameters */

export function current() {
  const [path = "", ...query] = location.hash.replace(/^#\/?/, "").split("?");
  const [view = "", id = ""] = path.split("/");
  const parameters = new URLSearchParams(query.join("?"));
  try {
    return { view, id: decodeURIComponent(id), parameters };
  } catch {
    return { view, id, parameters };
  }
}

/** A query string that stays in the current project. @param {Parameters} extra */
export function scoped(extra) {
  const { parameters } = current();
  const query = new URLSearchParams();
  const all = { organization: parameters.get("organization"), project: parameters.get("project"), ...extra };
  for (const [name, value] of Object.entries(all)) {
    if (value) query.set(name, value);
  }
  return query.size > 0 ? `?${query}` : "";
}

/** @param {Parameters} filters */
export const toList = (filters = {}) => `#/${scoped(filters)}`;

/** @param {"conversations" | "traces" | "sessions"} view @param {string} id @param {Parameters} extra */
export const to = (view, id, extra = {}) => `#/${view}/${encodeURIComponent(id)}${scoped(extra)}`;

/** Changes the address without showing the view again. @param {Parameters} changes */
export function amend(changes) {
  const query = scoped({ ...Object.fromEntries(current().parameters), ...changes });
  history.replaceState(null, "", (location.hash.split("?")[0] || "#/") + query);
}
