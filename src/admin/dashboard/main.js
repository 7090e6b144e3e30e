// Polls the API and redraws the page.

/** @import {Snapshot} from "./api.js" */
import { begin } from "./actions.js";
import { showActivity } from "./activity.js";
import { Unauthorized, hasToken, reason, setToken, snapshot } from "./api.js";
import { byId, show } from "./dom.js";
import { clock, several } from "./format.js";
import { showBanner, showShards, showVerdict } from "./shards.js";
import { showSlots } from "./slots.js";
import { showTraffic } from "./traffic.js";

const POLL_MS = 1000;

/** @type {{snapshot: Snapshot, time: number} | undefined} */
let latest;
/** Ends the wait for the next poll. */
let pollNow = () => {};

/** @param {Snapshot} now */
function draw(now) {
  const { placement, pins, epoch } = now.topology;
  show(
    "facts",
    `${location.host} · placed by ${placement.algorithm} · ${several(pins.length, "pin")} · epoch ${epoch}`,
  );
  showVerdict(now);
  showTraffic(now);
  showShards(now);
  showSlots(now.topology);
  showActivity(now);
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
  if (latest && target instanceof HTMLButtonElement && target.dataset.action) {
    begin(target.dataset.action, target.dataset.subject ?? "", latest.snapshot, () => pollNow());
  }
});
// Browsers slow the timers of a tab that is out of sight.
document.addEventListener("visibilitychange", () => pollNow());

for (;;) {
  try {
    latest = { snapshot: await snapshot(), time: Date.now() };
    draw(latest.snapshot);
    document.body.classList.remove("stale");
  } catch (error) {
    document.body.classList.add("stale");
    if (error instanceof Unauthorized) {
      await logIn();
      continue;
    }
    const age = latest ? [`What you see below is from ${clock(latest.time)}.`] : [];
    showBanner("bad", "This proxy does not answer", [`${reason(error)}. Trying again.`, ...age]);
  }
  await new Promise((resolve) => {
    pollNow = () => resolve(undefined);
    setTimeout(resolve, POLL_MS);
  });
}
