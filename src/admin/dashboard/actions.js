// The changes that the dashboard can make. Each shows its plan first, and runs only once confirmed.

/** @import {Ranges, Snapshot} from "./api.js" */
/** @import {Child} from "./dom.js" */
import { progressOf } from "./activity.js";
import { post, reason } from "./api.js";
import { byId, el, show, table } from "./dom.js";
import { bytes, count, several } from "./format.js";
import { sizeOf } from "./slots.js";

/**
 * @typedef {Record<string, string>} Values the form's fields by name
 * @typedef {object} Action
 * @property {string} title
 * @property {string} confirmation the words on the button that starts it
 * @property {HTMLElement[]} fields
 * @property {string} path
 * @property {(values: Values) => object} body
 * @property {(values: Values) => string[]} [explain] the plan, where the server has no dry run
 *
 * @typedef {{exact: boolean, moves: {from: string, to: string, slots: Ranges, keys: number, bytes: number}[]}} Plan
 */

/**
 * @param {string} label
 * @param {Record<string, string | boolean>} attributes
 */
const input = (label, attributes) =>
  el("label", {}, label, el("input", { spellcheck: "false", ...attributes }));

/**
 * @param {string} label
 * @param {string} name
 * @param {[string, string][]} options each value with its text
 */
const choice = (label, name, options) =>
  el(
    "label",
    {},
    label,
    el("select", { name }, ...options.map(([value, text]) => el("option", { value }, text))),
  );

const rateField = () =>
  input("Keys a second, at most", { name: "rate", type: "number", min: "1", placeholder: "no limit" });

/** @param {Values} values */
const rateOf = ({ rate }) => (rate ? { max_keys_per_second: Number(rate) } : {});

/** @type {Record<string, (snapshot: Snapshot, subject: string) => Action>} */
const ACTIONS = {
  "add-shard": () => ({
    title: "Add a shard",
    confirmation: "Add the shard",
    fields: [
      input("Name", { name: "name", required: true, autofocus: true }),
      input("Master, which must be empty", { name: "master", required: true, placeholder: "host:port" }),
      input("Replicas", { name: "replicas", placeholder: "host:port, host:port" }),
      input("Weight", { name: "weight", type: "number", min: "0", value: "1", required: true }),
      rateField(),
    ],
    path: "shards",
    body: (values) => ({
      name: values.name,
      master: values.master,
      replicas: values.replicas.split(/[\s,]+/).filter(Boolean),
      weight: Number(values.weight),
      ...rateOf(values),
    }),
  }),

  rebalance: () => ({
    title: "Rebalance",
    confirmation: "Start moving",
    fields: [
      choice("Even out", "by", [
        ["weight", "the slots, by the shards' weights"],
        ["memory", "the memory in use"],
      ]),
      rateField(),
    ],
    path: "rebalance",
    body: (values) => ({ by: values.by, ...rateOf(values) }),
  }),

  switchover: ({ nodes }, shard) => {
    const [master, ...replicas] = nodes.filter((node) => node.shard === shard);
    replicas.sort((a, b) => Number(b.healthy) - Number(a.healthy) || a.lag_bytes - b.lag_bytes);
    /** @type {[string, string][]} */
    const options = replicas.map((node) => [
      node.address,
      `${node.address} (${node.problem ?? `lag ${bytes(node.lag_bytes)}`})`,
    ]);
    const force = !master.healthy && input("Accept a stale replica", { name: "force", type: "checkbox" });
    return {
      title: `Switch shard ${shard} over`,
      confirmation: "Switch over",
      fields: [choice("New master", "to", options), ...(force ? [force] : [])],
      path: `shards/${encodeURIComponent(shard)}/switchover`,
      body: ({ to, force }) => ({ to, force: Boolean(force) }),
      explain: ({ to, force }) => [
        `${to} becomes the master, and ${master.address} its replica.`,
        force
          ? "Writes that the new master has not received are lost."
          : master.healthy
            ? "The shard's requests wait for a moment while the replica catches up. No write is lost."
            : "The master may be unable to hand over. Writes that the new master has not received are then lost.",
      ],
    };
  },

  cancel: ({ operations }, id) => ({
    title: `Cancel operation ${id}`,
    confirmation: "Cancel the operation",
    fields: [],
    path: `operations/${encodeURIComponent(id)}/cancel`,
    body: () => ({}),
    explain: () =>
      operations
        .filter((operation) => String(operation.id) === id)
        .flatMap((operation) => [
          `“${operation.summary}” stops at: ${progressOf(operation) || "its present step"}.`,
          operation.slots_total
            ? "Slots that have moved stay moved. The other copies are removed. No key is lost."
            : "",
        ]),
  }),
};

/**
 * @param {Plan} plan
 * @returns {Child[]}
 */
function describe({ exact, moves }) {
  if (!moves.length) return [el("p", {}, "No keys need to move.")];
  const keys = moves.reduce((sum, move) => sum + move.keys, 0);
  const rows = moves.map((move) => [
    move.from,
    move.to,
    count(sizeOf(move.slots)),
    count(move.keys),
    bytes(move.bytes),
  ]);
  return [
    el("p", {}, `${exact ? "" : "About "}${several(keys, "key")} will move, while clients are served.`),
    table(["From", "To", "Slots.number", "Keys.number", "Size.number"], rows),
  ];
}

const dialog = /** @type {HTMLDialogElement} */ (byId("action"));
const form = /** @type {HTMLFormElement} */ (byId("action-form"));
const submit = /** @type {HTMLButtonElement} */ (byId("action-submit"));
byId("action-close").onclick = () => dialog.close();

/** Counts openings and edits, so that a late answer cannot pass for the plan of something else. */
let revision = 0;

/** @returns {Values} */
const values = () =>
  Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()]));

/**
 * Opens the dialog for an action.
 * @param {string} name
 * @param {string} subject a shard's name or an operation's id
 * @param {Snapshot} snapshot
 * @param {() => void} started
 */
export function begin(name, subject, snapshot, started) {
  const action = ACTIONS[name](snapshot, subject);
  let planned = false;

  /** @param {Child[] | undefined} plan */
  const showPlan = (plan) => {
    planned = plan !== undefined;
    show("action-plan", ...(plan ? [el("h3", {}, "The plan"), ...plan] : []));
    show("action-error");
    submit.textContent = planned ? action.confirmation : "Show the plan";
    submit.disabled = false;
  };
  const edited = () => {
    revision++;
    showPlan(action.explain?.(values()).map((line) => el("p", {}, line)));
  };

  form.oninput = edited;
  // The second click of a double click would confirm a plan that nobody has read.
  submit.onclick = (click) => click.detail < 2;
  form.onsubmit = async (event) => {
    event.preventDefault();
    const [asked, confirmed, body] = [revision, planned, action.body(values())];
    submit.disabled = true;
    try {
      const answer = await post(action.path, confirmed ? body : { ...body, dry_run: true });
      if (confirmed) started();
      if (asked !== revision) return;
      if (confirmed) dialog.close();
      else showPlan(describe(answer));
    } catch (error) {
      if (asked !== revision) return;
      edited();
      show("action-error", reason(error));
    }
  };

  show("action-title", action.title);
  byId("action-fields").replaceChildren(...action.fields);
  edited();
  dialog.showModal();
}
