// Builds the page from nodes. Nothing here parses markup, so keys and names can only ever be text.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * An element from `"tag.class.class"`, attributes and children. Children that are absent are skipped.
 * @param {string} selector
 * @param {Record<string, string | boolean | undefined>} attributes `--name` sets a style
 * @param {Child[]} children
 */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value === undefined) continue;
    if (name.startsWith("--")) element.style.setProperty(name, String(value));
    else element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

/** @param {Child[]} children */
function present(children) {
  return children.flatMap((child) => (!child ? [] : typeof child === "string" ? new Text(child) : child));
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Makes the children of #id these, touching only what differs, so that a refresh takes away
 * neither the focus nor a selection nor a click under way.
 * @param {string} id
 * @param {Child[]} children
 */
export function show(id, ...children) {
  const [parent, focused] = [byId(id), document.activeElement];
  patchChildren(parent, present(children));
  if (focused instanceof HTMLElement && focused !== document.activeElement) refocus(focused, parent);
}

/**
 * Gives the focus back to an element or, if that is gone, to the part of the page where it was.
 * @param {HTMLElement} element
 * @param {Element} place
 */
export function refocus(element, place) {
  element.focus({ preventScroll: true });
  if (document.activeElement === element) return;
  const region = place.closest("[tabindex]");
  (region instanceof HTMLElement && region.checkVisibility() ? region : byId("page")).focus({
    preventScroll: true,
  });
}

/**
 * A node is reused only for one of the same identity, so a button never becomes another shard's.
 * @param {Node} node
 */
function identity(node) {
  const { key, action, subject } = node instanceof HTMLElement ? node.dataset : {};
  return JSON.stringify([node.nodeName, key, action, subject]);
}

/**
 * @param {Element} parent
 * @param {Node[]} wanted
 */
function patchChildren(parent, wanted) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of parent.childNodes) {
    const key = identity(node);
    if (!spare.get(key)?.push(node)) spare.set(key, [node]);
  }
  const next = wanted.map((node) => {
    const old = spare.get(identity(node))?.shift();
    if (!old || old.isEqualNode(node)) return old ?? node;
    if (old instanceof HTMLElement && node instanceof HTMLElement) patchElement(old, node);
    else old.nodeValue = node.nodeValue;
    return old;
  });
  [...spare.values()].flat().forEach((node) => node.remove());
  next.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

/**
 * @param {HTMLElement} old
 * @param {HTMLElement} wanted
 */
function patchElement(old, wanted) {
  for (const name of new Set([...old.getAttributeNames(), ...wanted.getAttributeNames()])) {
    const value = wanted.getAttribute(name);
    if (value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    // The page's policy allows styles through the object model only.
    else if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  patchChildren(old, [...wanted.childNodes]);
}

/**
 * A button that `main.js` acts on.
 * @param {string} text
 * @param {string} action
 * @param {string} [subject]
 * @param {string} [label] for those who cannot see which row it is in
 */
export const button = (text, action, subject, label) =>
  el("button", { type: "button", "data-action": action, "data-subject": subject, "aria-label": label }, text);

/** @param {number} fraction */
export const bar = (fraction) => el("div.bar", { "--part": Math.min(1, fraction).toFixed(3) });

/** @param {string} text */
export const note = (text) => el("p.quiet", {}, text);

/**
 * One of keyway's messages, with what it has in backticks set as code.
 * @param {string} text
 */
export const prose = (text) =>
  el("span", {}, ...text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? el("code", {}, part) : part)));

/**
 * @param {string[]} columns each a heading, perhaps with classes for its cells: `"Keys.number"`
 * @param {Child[][]} rows
 * @param {string[]} keys tell the rows apart when they change places
 */
export function table(columns, rows, keys = []) {
  const headings = columns.map((column) => column.split(".")[0]);
  const classes = columns.map((column, index) => column.slice(headings[index].length));
  const head = el("tr", {}, ...headings.map((text, index) => el(`th${classes[index]}`, {}, text)));
  const body = rows.map((row, at) =>
    el("tr", { "data-key": keys[at] }, ...row.map((cell, index) => el(`td${classes[index]}`, {}, cell))),
  );
  return el("table", {}, el("thead", {}, head), el("tbody", {}, ...body));
}
