// Builds the page from nodes. Nothing here parses markup, so keys and names can only ever be text.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * An element from `"tag.class.class"`, attributes and children. Children that are absent are skipped.
 * @param {string} selector
 * @param {Record<string, string | boolean | undefined>} attributes `--name` and `width` set a style
 * @param {Child[]} children
 */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value === undefined) continue;
    if (name.startsWith("--") || name === "width") element.style.setProperty(name, String(value));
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
  patchChildren(byId(id), present(children));
}

/**
 * @param {Element} parent
 * @param {Node[]} wanted
 */
function patchChildren(parent, wanted) {
  const existing = [...parent.childNodes];
  existing.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, index) => {
    const old = existing[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old instanceof HTMLElement && node instanceof HTMLElement && old.tagName === node.tagName) {
      patchElement(old, node);
    } else old.replaceWith(node);
  });
}

/**
 * @param {HTMLElement} old
 * @param {HTMLElement} wanted
 */
function patchElement(old, wanted) {
  for (const name of new Set([...old.getAttributeNames(), ...wanted.getAttributeNames()])) {
    const value = wanted.getAttribute(name);
    if (value === null) old.removeAttribute(name);
    // The page's policy allows styles through the object model only.
    else if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  patchChildren(old, [...wanted.childNodes]);
}

/** @param {number} fraction */
export function bar(fraction) {
  return el("div.bar", {}, el("div", { width: `${Math.min(100, fraction * 100).toFixed(1)}%` }));
}

/**
 * @param {string[]} columns each a heading, perhaps with classes for its cells: `"Keys.number"`
 * @param {Child[][]} rows
 */
export function table(columns, rows) {
  const headings = columns.map((column) => column.split(".")[0]);
  const classes = columns.map((column, index) => column.slice(headings[index].length));
  const heading = (/** @type {string} */ text, /** @type {number} */ index) =>
    el(classes[index].includes("number") ? "th.number" : "th", {}, text);
  const body = rows.map((row) =>
    el("tr", {}, ...row.map((cell, index) => el(`td${classes[index]}`, {}, cell))),
  );
  return el("table", {}, el("thead", {}, el("tr", {}, ...headings.map(heading))), el("tbody", {}, ...body));
}
