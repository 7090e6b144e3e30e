// Polls the API and redraws the page.

/** @import {Snapshot} from "./api.js" */
import { ACTIONS } from "./actions.js";
import { showActivity } from "./activity.js";
import { NoAnswer, Unauthorized, hasToken, reason, setToken, snapshot } from "./api.js";
import { assignColours } from "./colours.js";
import { openDialog, updateDialog } from "./dialog.js";
import { byId, show } from "./dom.js";
import { clock, sentence } from "./format.js";
import { updateLookup } from "./lookup.js";
import { read } from "./metrics.js";
import { dismissOutcome, follow, showOperations } from "./operations.js";
import { showPlacement } from "./placement.js";
import { filterShards, showShards, toggleAllShards, toggleShard } from "./shards.js";
import { showSlots } from "./slots.js";
import { showTotals } from "./totals.js";
import { addReading, showTraffic } from "./traffic.js";
import { line, showBanner, showVerdict } from "./verdict.js";

const POLL_MS = 1000;

/** @type {Record<string, (subject: string) => unknown>} the buttons that change only what is shown */
const VIEWS = {
  "toggle-shard": toggleShard,
  "toggle-all-shards": toggleAllShards,
  "filter-shards": filterShards,
  "dismiss-outcome": dismissOutcome,
};

/** @type {{snapshot: Snapshot, time: number} | undefined} */
let latest;
/** Ends the wait for the next poll. */
let pollNow = () => {};

/** @param {Snapshot} now */
function draw(now) {
  const { epoch, frozen } = now.topology;
  const reading = read(now.metrics);
  addReading(reading);
  assignColours(now.topology);
  show("facts", `${location.host} · epoch\u00a0${epoch}`);
  // One button for both, so that it keeps the focus.
  byId("freeze").dataset.action = frozen ? "unfreeze" : "freeze";
  show("freeze", frozen ? "Unfreeze" : "Freeze");
  showVerdict(now, reading);
  showOperations(now);
  showTraffic();
  showTotals(now, reading);
  showShards(now);
  showSlots(now);
  showPlacement(now);
  showActivity(now);
  updateLookup(now.topology);
  updateDialog(now);
}

function redrawViews() {
  if (!latest) return;
  showShards(latest.snapshot);
  showOperations(latest.snapshot);
}

/** Resolves once a token has been entered. */
function logIn() {
  const dialog = /** @type {HTMLDialogElement} */ (byId("login"));
  const token = /** @type {HTMLInputElement} */ (byId("token"));
  show("login-error", hasToken() && "That token is wrong.");
  token.value = "";
  byId("login-form").onsubmit = (event) => {
    event.preventDefault();
    setToken(token.value);
    dialog.close();
  };
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = resolve));
}

document.body.addEventListener("click", ({ target }) => {
  const control = target instanceof Element ? target.closest("[data-action]") : null;
  const { action, subject = "" } = control instanceof HTMLElement ? control.dataset : {};
  if (!latest || !action) return;
  if (action in VIEWS) {
    VIEWS[action](subject);
    return redrawViews();
  }
  openDialog(ACTIONS[action](latest.snapshot, subject), latest.snapshot, (answer) => {
    if (answer?.id !== undefined) follow(answer.id, action === "cancel");
    pollNow();
  });
});
// The focus returns to a dialog's opener, which a key that is still held would press again.
document.addEventListener("keydown", (event) => {
  if (event.repeat && event.key === "Enter") event.preventDefault();
});
byId("shard-tools").oninput = redrawViews;
// Browsers slow the timers of a tab that is out of sight.
document.addEventListener("visibilitychange", () => pollNow());

for (;;) {
  const woken = new Promise((resolve) => (pollNow = () => resolve(undefined)));
  try {
    latest = { snapshot: await snapshot(), time: Date.now() };
    document.body.classList.remove("unknown", "stale");
    draw(latest.snapshot);
  } catch (error) {
    document.body.classList.add("stale");
    const age = latest && line(`What you see below is from ${clock(latest.time)}.`);
    if (error instanceof Unauthorized) {
      showBanner("warn", "Sign in to see how things stand", [age]);
      await logIn();
      continue;
    }
    const headline =
      error instanceof NoAnswer ? "This proxy does not answer" : "This proxy's state cannot be shown";
    showBanner("bad", headline, [line(`${sentence(reason(error))} Trying again.`), age]);
  }
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, POLL_MS))]);
}
