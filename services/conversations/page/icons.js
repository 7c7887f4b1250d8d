const THUMB = "M4 11h4v9H4zM8 11l4-7c2 0 2.5 1.5 2 3.5L13.5 10H19c1 0 1.6 1 1.4 2l-1.4 6.5c-.2 1-1 1.5-2 1.5H8";
const RING = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18";

const PATHS = new Map(
  Object.entries({
    session: "M4 5h16v14H4zM4 9h16",
    workflow: "M3 4h7v6H3zM14 14h7v6h-7zM6.5 10v7H14",
    agent: "M5 8h14v11H5zM12 8V4M9.5 12.5v2M14.5 12.5v2M2 13.5h3M19 13.5h3",
    model: "M12 3l2.3 6.7L21 12l-6.7 2.3L12 21l-2.3-6.7L3 12l6.7-2.3z",
    tool: "M4 17l7-7a5 5 0 0 1 6-6.5L14 7l3 3 3.5-3a5 5 0 0 1-6.5 6l-7 7z",
    retriever: "M10.5 4a6.5 6.5 0 1 0 0 13 6.5 6.5 0 0 0 0-13M15.5 15.5L20 20",
    embedding: "M8 4H5v16h3M16 4h3v16h-3M10 9h.01M14 9h.01M10 15h.01M14 15h.01",
    guardrail: "M12 3l7 3v6c0 4-3 7.5-7 9-4-1.5-7-5-7-9V6z",
    evaluator: `${RING}M8 12.5l3 3 5-6`,
    custom: "M12 3l9 9-9 9-9-9z",
    span: "M4 8h10M9 16h11",
    event: "M13 3L5 14h6l-1 7 9-11h-6z",
    feedback: "M4 5h16v11h-9l-4 4v-4H4z",
    positive: THUMB,
    negative: THUMB,
    error: "M12 4l9 16H3zM12 10v4M12 17h.01",
    branch: "M7 4v16M7 15c0-5 10-2 10-9M14 8l3-3 3 3",
    file: "M6 3h8l4 4v14H6zM14 3v4h4",
    theme: `${RING}M12 3v18M12 8h5M12 12h7M12 16h5`,
    back: "M14 6l-6 6 6 6",
    open: "M9 6l6 6-6 6",
  }),
);

/** @param {string} name */
export function icon(name) {
  const known = PATHS.has(name) ? name : "custom";
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  const path = document.createElementNS("http://www.w3.org/2000/svg", "path");
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("aria-hidden", "true");
  svg.setAttribute("class", `icon icon-${known}`);
  path.setAttribute("d", PATHS.get(known) ?? "");
  svg.append(path);
  return svg;
}
