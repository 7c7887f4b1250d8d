import { scoped } from "./route.js";

const KEY = "spanloom.key";

export class ApiError extends Error {
  /** @param {number} status 0 when there was no answer. @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** The key lasts as long as the tab, and is never part of a link. */
export const readKey = {
  get: () => sessionStorage.getItem(KEY),
  set: (/** @type {string} */ key) => sessionStorage.setItem(KEY, key),
  forget: () => sessionStorage.removeItem(KEY),
};

/**
 * @template Answer
 * @param {string[]} path
 * @param {import("./route.js").Parameters} parameters
 * @returns {Promise<Answer>}
 */
export async function get(path, parameters = {}) {
  const key = readKey.get();
  const url = `api/v1/${path.map(encodeURIComponent).join("/")}${scoped(parameters)}`;
  const response = await fetch(url, { headers: key ? { authorization: `Bearer ${key}` } : {} }).catch(() => {
    throw new ApiError(0, "check that it is running, and that this machine can reach it");
  });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({}));
  throw new ApiError(response.status, problem.error ?? `the server answered with status ${response.status}`);
}
