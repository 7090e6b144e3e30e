// The changes that the dashboard can make: each one's fields, request and plan.

/** @import {Snapshot} from "./api.js" */
/** @import {Action} from "./dialog.js" */
import { el } from "./dom.js";
import { choice, input, patterns, slotRanges, weights, wholeNumber, words } from "./fields.js";
import { bytes, clock, keyName, several, visible } from "./format.js";
import { progressOf } from "./operations.js";
import { adviceOf } from "./placement.js";
import { warning } from "./plan.js";

/** @typedef {Record<string, (snapshot: Snapshot, subject: string) => Action>} Actions */

const BREAKS_REQUESTS = "go on, although requests that work today will be refused";
const ADDRESS = { required: true, placeholder: "host:port" };

/** @param {string} text */
const say = (text) => el("p", {}, text);

/** @param {string[]} segments */
const pathOf = (...segments) => segments.map(encodeURIComponent).join("/");

/**
 * Gives an action that moves data its limit on speed.
 * @param {Action} action
 * @returns {Action}
 */
function moving({ fields = [], body, ...action }) {
  const name = "max_keys_per_second";
  return {
    ...action,
    fields: [
      ...fields,
      input("Keys a second, at most", name, { inputmode: "numeric", placeholder: "no limit" }),
    ],
    body: (values) => ({ ...body?.(values), [name]: wholeNumber(values, name, 1) }),
  };
}

/**
 * @param {Snapshot} snapshot
 * @param {string} [except]
 */
function destination({ topology }, except) {
  const names = topology.shards.map(({ name }) => name).filter((name) => name !== except);
  return choice(
    "To shard",
    "to",
    names.map((name) => [name, name]),
  );
}

/**
 * Options of which the present one comes first.
 * @param {string} present
 * @param {Record<string, string>} options
 */
const startingWith = (present, options) =>
  Object.entries(options).toSorted(([a], [b]) => Number(b === present) - Number(a === present));

/** @type {Actions} */
const SHARDS = {
  "add-shard": () =>
    moving({
      title: "Add a shard",
      purpose: "The new shard takes its share of the keys from the others.",
      confirmation: "Add the shard",
      fields: [
        input("Name", "name", { required: true }),
        input("Master", "master", { ...ADDRESS, hint: "A running Redis or Valkey server with no keys." }),
        input("Replicas", "replicas", { placeholder: "host:port, host:port" }),
        input("Weight", "weight", {
          value: "1",
          inputmode: "numeric",
          hint: "Its share, relative to the others.",
        }),
      ],
      path: "shards",
      body: (values) => ({
        name: values.name,
        master: values.master,
        replicas: words(values.replicas),
        weight: wholeNumber(values, "weight", 0),
      }),
      force: BREAKS_REQUESTS,
    }),

  "remove-shard": (_, shard) =>
    moving({
      title: `Remove shard ${shard}`,
      purpose: "Its keys move to the other shards. Its nodes are left running and empty.",
      confirmation: "Remove the shard",
      isDestructive: true,
      method: "DELETE",
      path: pathOf("shards", shard),
    }),

  rebalance: () =>
    moving({
      title: "Rebalance",
      purpose: "Moves keys until each shard has its share.",
      confirmation: "Start moving",
      fields: [
        choice("Even out", "by", [
          ["weight", "the slots"],
          ["memory", "the memory in use"],
          ["load", "the load, watched for a few seconds"],
        ]),
        input("New weights", "weights", { placeholder: "unchanged", hint: "Such as a=2, b=1." }),
      ],
      path: "rebalance",
      body: (values) => ({ by: values.by, weights: weights(values.weights) }),
    }),

  "move-slots": (snapshot) =>
    moving({
      title: "Move slots",
      confirmation: "Start moving",
      fields: [
        input("Slots", "slots", { required: true, hint: "Such as 0-99, 5000." }),
        destination(snapshot),
      ],
      path: "moves",
      body: ({ slots, to }) => ({ slots: slotRanges(slots), to }),
    }),

  placement: ({ topology: { placement } }) => {
    const algorithms = {
      slots: "slots, which can move one by one",
      ketama: "ketama, as in twemproxy",
      modulo: "modulo, as in twemproxy",
    };
    return moving({
      title: "Change the placement",
      purpose: "Decides which shard each key belongs on. Most keys may have to move.",
      confirmation: "Change the placement",
      fields: [
        choice("Algorithm", "algorithm", startingWith(placement.algorithm, algorithms)),
        input("Hash tag", "hash_tag", {
          value: placement.hash_tag,
          placeholder: "none",
          hint: "The two characters around the part of a key that is hashed.",
        }),
      ],
      path: "placement",
      body: ({ algorithm, hash_tag }) => ({ algorithm, hash_tag }),
      force: BREAKS_REQUESTS,
    });
  },

  "cross-shard": ({ topology }) => {
    const isAtomic = topology.cross_shard === "atomic";
    return moving({
      title: `${isAtomic ? "Refuse" : "Serve"} requests across shards`,
      purpose: isAtomic
        ? "A request's keys will have to share a hash tag or a pin, or it gets a CROSSSLOT error."
        : "Any request will work as on one Redis, wherever its keys lie.",
      confirmation: isAtomic ? "Switch to refuse" : "Switch to atomic",
      isDestructive: isAtomic,
      path: "placement/cross-shard",
      body: () => ({ cross_shard: isAtomic ? "refuse" : "atomic" }),
    });
  },

  audit: () => ({
    title: "Run an audit",
    confirmation: "Start the audit",
    path: "audit",
    explain: (_, { topology }) => [
      say(
        `The masters of ${several(topology.shards.length, "shard")} are scanned for keys that belong on another.`,
      ),
      say("Nothing is changed, and clients are served meanwhile."),
    ],
  }),
};

/** @type {Actions} */
const NODES = {
  switchover: ({ nodes }, shard) => {
    const [master, ...replicas] = nodes.filter((node) => node.shard === shard);
    replicas.sort((a, b) => Number(b.healthy) - Number(a.healthy) || a.lag_bytes - b.lag_bytes);
    /** @type {[string, string][]} */
    const options = replicas.map(({ address, problem, lag_bytes }) => [
      address,
      `${address} (${problem ?? `lag ${bytes(lag_bytes)}`})`,
    ]);
    return {
      title: `Switch shard ${shard} over`,
      confirmation: "Switch over",
      fields: [choice("New master", "to", options)],
      path: pathOf("shards", shard, "switchover"),
      body: ({ to }) => ({ to }),
      force: "accept a stale replica, and lose the writes that it lacks",
      offersForce: !master.healthy,
      explain: ({ to, force }, now) => {
        const master = now.nodes.find((node) => node.shard === shard && node.role === "master");
        if (!master || master.address === to)
          return [say("The shard has changed: there is nothing to switch.")];
        const loss = "Writes that the new master has not received are lost";
        return [
          say(`${to} becomes the master, and ${master.address} its replica.`),
          force || !master.healthy
            ? warning(force ? loss : `The master may be unable to hand over. ${loss} then`)
            : say("The shard's requests wait for a moment while the replica catches up. No write is lost."),
        ];
      },
    };
  },

  "add-replica": ({ topology }, shard) => {
    const replicas = topology.shards.find(({ name }) => name === shard)?.replicas ?? [];
    const upstreams = choice("It follows", "upstream", [
      ["", "the master"],
      ...replicas.map((address) => /** @type {[string, string]} */ ([address, `the replica ${address}`])),
    ]);
    return {
      title: `Add a replica to shard ${shard}`,
      confirmation: "Add the replica",
      fields: [input("Address", "address", ADDRESS), ...(replicas.length ? [upstreams] : [])],
      path: pathOf("shards", shard, "replicas"),
      body: ({ address, upstream }) => ({ address, upstream: upstream || undefined }),
      force: "delete the keys that the node holds",
      explain: ({ address, upstream, force }) => [
        say(
          `${visible(address) || "The node"} copies all data from ${upstream || "the master"}, and then follows it.`,
        ),
        force
          ? warning("The keys that it holds now are deleted")
          : say("It is refused if it holds other keys."),
      ],
    };
  },

  "remove-replica": ({ nodes }, address) => {
    const shard = nodes.find((node) => node.address === address)?.shard ?? "";
    return {
      title: `Remove the replica ${address}`,
      confirmation: "Remove the replica",
      isDestructive: true,
      method: "DELETE",
      path: pathOf("shards", shard, "replicas", address),
      explain: (_, { nodes }) => {
        const others = nodes.filter((node) => node.shard === shard && node.address !== address);
        const left = others.filter((node) => node.role === "replica" && node.healthy).length;
        return [
          say(`${address} leaves shard ${shard}. It is left running, with the data that it has.`),
          left
            ? say(`The shard keeps ${several(left, "healthy replica")}.`)
            : warning("The shard is left with no healthy replica to fail over to"),
        ];
      },
    };
  },

  freeze: () => ({
    title: "Freeze automatic changes",
    purpose: "For maintenance that would look like a failure.",
    confirmation: "Freeze",
    path: "freeze",
    explain: () => [
      say("Clients are served as before."),
      warning(
        "Nothing fails over or is repaired until you unfreeze, so a shard whose master dies stays down",
      ),
    ],
  }),

  unfreeze: () => ({
    title: "Resume automatic changes",
    confirmation: "Unfreeze",
    path: "unfreeze",
    explain: (_, { nodes }) => {
      const down = nodes.filter(({ role, up }) => role === "master" && !up).map(({ shard }) => shard);
      return [
        say("Failovers and repairs resume."),
        down.length > 0 && warning(`These shards may fail over at once: ${down.join(", ")}`),
      ];
    },
  }),

  "dismiss-loss": ({ losses }, shard) => ({
    title: `Dismiss the notice of shard ${shard}`,
    confirmation: "Dismiss",
    method: "DELETE",
    path: pathOf("losses", shard),
    explain: () => [
      say(
        `The notice of ${clock(losses.find((loss) => loss.shard === shard)?.time ?? 0)} is removed for everyone.`,
      ),
      say("No data is brought back."),
    ],
  }),
};

/**
 * @param {string} title
 * @param {string} path
 * @param {object | undefined} request
 */
const applying = (title, path, request) =>
  moving({ title, confirmation: "Apply", path, body: () => ({ ...request }), force: BREAKS_REQUESTS });

/** @type {Actions} */
const PINS = {
  "add-pin": () =>
    moving({
      title: "Add a pin",
      purpose: "The keys that it matches are kept together on one shard. The other pins stay.",
      confirmation: "Add the pin",
      fields: [
        input("Name", "name", { required: true }),
        input("Keys", "keys", {
          placeholder: "all keys",
          hint: "Patterns with spaces between, such as bull:* rq:*",
        }),
        input("Except", "except", { placeholder: "none" }),
        input("Database", "db", { placeholder: "all", inputmode: "numeric" }),
      ],
      path: "pins",
      body: (values) => ({
        name: values.name,
        keys: patterns(values.keys),
        except: patterns(values.except),
        db: wholeNumber(values, "db", 0),
      }),
      force: BREAKS_REQUESTS,
    }),

  "move-pin": (snapshot, name) =>
    moving({
      title: `Move the pin ${keyName(name)}`,
      confirmation: "Move the pin",
      fields: [destination(snapshot, snapshot.pins.find((pin) => pin.name === name)?.shard)],
      path: pathOf("pins", name, "move"),
      body: ({ to }) => ({ to }),
    }),

  "remove-pin": (_, name) =>
    moving({
      title: `Remove the pin ${keyName(name)}`,
      purpose: "Its keys are spread over the shards again.",
      confirmation: "Remove the pin",
      isDestructive: true,
      method: "DELETE",
      path: pathOf("pins", name),
      force: BREAKS_REQUESTS,
    }),

  advise: () => ({
    title: "Get advice on pins",
    confirmation: "Start watching",
    fields: [input("Seconds to watch", "seconds", { value: "60", required: true, inputmode: "numeric" })],
    path: "advice",
    body: (values) => ({ seconds: wholeNumber(values, "seconds", 1) }),
    explain: () => [
      say("keyway watches the requests for keys that are used together. The nodes are slower meanwhile."),
      say("Nothing is changed. The advice appears under Pins, where you can apply it."),
    ],
  }),

  "apply-advice": ({ operations }) =>
    applying("Apply the advice", "placement", { pins: adviceOf(operations)?.pins }),

  "add-advised-pin": ({ operations }, name) => {
    const advised = adviceOf(operations)?.ranking?.find((pin) => pin.name === name);
    return applying(`Add the advised pin ${keyName(name)}`, "pins", advised?.request);
  },
};

/** @type {Actions} */
export const ACTIONS = {
  ...SHARDS,
  ...NODES,
  ...PINS,
  cancel: (_, id) => ({
    title: `Cancel operation ${id}`,
    confirmation: "Cancel the operation",
    isDestructive: true,
    path: pathOf("operations", id, "cancel"),
    explain: (_, { operations }) => {
      const operation = operations.find((operation) => String(operation.id) === id);
      if (operation?.state !== "running")
        return [warning("It has ended already, so there is nothing to cancel")];
      return [
        say(`“${visible(operation.summary)}” stops at: ${progressOf(operation) || "its present step"}.`),
        operation.slots_total > 0 && say("Slots that have moved stay moved. The other copies are removed."),
      ];
    },
  }),
};
