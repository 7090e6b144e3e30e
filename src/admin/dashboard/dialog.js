// The dialog of a change. It shows the plan first, and sends the change only once that is confirmed.

/** @import {Operation, Snapshot} from "./api.js" */
/** @import {Child} from "./dom.js" */
/** @import {Values} from "./fields.js" */
/** @import {Plan} from "./plan.js" */
import { NoAnswer, reason, send } from "./api.js";
import { byId, el, prose, refocus, show } from "./dom.js";
import { invalid } from "./fields.js";
import { sentence } from "./format.js";
import { describe } from "./plan.js";

/**
 * @typedef {object} Action
 * @property {string} title
 * @property {string} [purpose] a sentence for someone who has not done this before
 * @property {string} confirmation the words on the button that starts it
 * @property {boolean} [isDestructive]
 * @property {HTMLElement[]} [fields]
 * @property {string} [method] POST unless given
 * @property {string} path
 * @property {(values: Values) => object} [body] throws if a field is wrong
 * @property {(values: Values, now: Snapshot) => Child[]} [explain] the plan, where the API has no dry run
 * @property {string} [force] what force accepts. It is offered once a refusal names it
 * @property {boolean} [offersForce] at once
 */

/** "In force" is not the option. */
const NAMES_FORCE = /(?<!\bin )\bforce\b/;

const dialog = /** @type {HTMLDialogElement} */ (byId("action"));
const form = /** @type {HTMLFormElement} */ (byId("action-form"));
const forceBox = /** @type {HTMLInputElement} */ (byId("action-force"));
const submit = byId("action-submit");

/** @type {Session | undefined} */
let session;

/** @returns {Values} */
const values = () =>
  Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()]));

/**
 * What a plan rests on.
 * @param {Snapshot} snapshot
 */
const groundsOf = ({ topology: { shards, pins, placement } }) => JSON.stringify([shards, pins, placement]);

/** One opening of the dialog. */
class Session {
  /** @type {{plan: Plan, grounds: string} | undefined} the dry run's answer */
  #planned;
  /** @type {"planning" | "confirming" | undefined} */
  #waiting;
  /** Counts edits, so that a late answer cannot pass for the plan of something else. */
  #revision = 0;
  #action;
  #snapshot;
  #onChange;

  /**
   * @param {Action} action
   * @param {Snapshot} snapshot
   * @param {(answer?: Operation) => void} onChange called when the change was made, or may have been
   */
  constructor(action, snapshot, onChange) {
    this.#action = action;
    this.#snapshot = snapshot;
    this.#onChange = onChange;
  }

  /** Whether a press of the button would make the change. */
  get isReady() {
    return this.#planned !== undefined || this.#action.explain !== undefined;
  }

  /** @param {Snapshot} snapshot */
  update(snapshot) {
    this.#snapshot = snapshot;
    if (this.#planned && !this.#waiting && this.#planned.grounds !== groundsOf(snapshot)) {
      this.#planned = undefined;
      show("action-error", "The shards or pins have changed since this was planned. Look at the plan again.");
    }
    this.#draw();
  }

  /** @param {EventTarget | null} field */
  edited(field) {
    if (field !== forceBox) {
      this.#revision++;
      this.#planned = undefined;
      if (this.#waiting === "planning") this.#waiting = undefined;
      // Force was offered for the request that was refused, and not for another.
      this.#offerForce(this.#action.offersForce ?? false);
      this.#showError();
    }
    this.#draw();
  }

  async proceed() {
    if (this.#waiting || this.#lacksForce()) return;
    const [revision, isConfirmed, grounds] = [this.#revision, this.isReady, groundsOf(this.#snapshot)];
    const isCurrent = () => session === this && (isConfirmed || revision === this.#revision);
    try {
      const body = { ...this.#body(), dry_run: isConfirmed ? undefined : true };
      this.#waiting = isConfirmed ? "confirming" : "planning";
      this.#showError();
      this.#draw();
      const answer = await send(this.#action.method ?? "POST", this.#action.path, body);
      if (isConfirmed) this.#onChange(answer);
      if (!isCurrent()) return;
      if (isConfirmed) return dialog.close();
      this.#planned = { plan: answer, grounds };
      if (answer.needs_force) this.#offerForce(true);
    } catch (error) {
      if (isConfirmed) this.#onChange();
      if (!isCurrent()) return;
      this.#refused(error, isConfirmed);
    }
    this.#waiting = undefined;
    this.#draw();
    // Away from the button, which a second press would now confirm with.
    byId(this.#planned ? "action-plan" : "action-error").focus();
    form.querySelector("input[aria-invalid]")?.closest("label")?.focus();
  }

  /** Closing would hide a refusal, and the operator would take the change for made. */
  get mayClose() {
    return this.#waiting !== "confirming";
  }

  #body() {
    const missing = [...form.querySelectorAll("input")].find(
      ({ required, value }) => required && !value.trim(),
    );
    if (missing) throw invalid(missing.name, "fill this in");
    return { ...this.#action.body?.(values()), force: forceBox.checked || undefined };
  }

  #lacksForce() {
    return Boolean(this.#planned?.plan.needs_force) && !forceBox.checked;
  }

  /**
   * @param {unknown} error
   * @param {boolean} wasConfirmed
   */
  #refused(error, wasConfirmed) {
    this.#planned = undefined;
    if (error instanceof NoAnswer) {
      const outcome = wasConfirmed
        ? "The change may or may not have been made. Close this, and look at the events before you try again."
        : "Nothing was changed. Try again once the proxy answers.";
      return this.#showError(`${error.message}. ${outcome}`);
    }
    if (this.#action.force && NAMES_FORCE.test(reason(error))) this.#offerForce(true);
    this.#showError(reason(error).replace(/--force( \("force": true\))?/g, "force"));
  }

  /** @param {boolean} isOffered */
  #offerForce(isOffered) {
    byId("action-force-field").hidden = !isOffered;
    forceBox.checked &&= isOffered;
    show("action-force-text", `Force: ${this.#action.force}`);
  }

  /**
   * Marks the field that the message is about, and calls it by its label.
   * @param {string} message
   */
  #showError(message = "") {
    const [prefix, name] = message.match(/^`(\w+)[^`]*`(?=:| of )/) ?? [];
    const fields = [...byId("action-fields").querySelectorAll("input")];
    const field = fields.find((field) => field.name === name);
    fields.forEach((other) => (other.ariaInvalid = other === field ? "true" : null));
    const label = field?.previousElementSibling?.textContent;
    show(
      "action-error",
      message && prose(sentence(prefix && label ? label + message.slice(prefix.length) : message)),
    );
  }

  #draw() {
    const { explain, confirmation, isDestructive } = this.#action;
    const plan = this.#planned ? describe(this.#planned.plan) : explain?.(values(), this.#snapshot);
    show("action-plan", ...(plan ? [el("h3", {}, "The plan"), ...plan] : []));
    const idle = this.isReady ? confirmation : "Show the plan";
    submit.textContent = { planning: "Planning…", confirming: "Waiting for the answer…", idle }[
      this.#waiting ?? "idle"
    ];
    submit.classList.toggle("destructive", this.isReady && Boolean(isDestructive));
    // Not `disabled`, which would drop the focus.
    submit.ariaDisabled = String(Boolean(this.#waiting) || this.#lacksForce());
    byId("action-close").ariaDisabled = String(!this.mayClose);
  }
}

/**
 * @param {Action} action
 * @param {Snapshot} snapshot
 * @param {(answer?: Operation) => void} onChange
 */
export function openDialog(action, snapshot, onChange) {
  const opener = document.activeElement;
  const place = opener?.parentElement?.closest("[tabindex]");
  show("action-title", action.title);
  show("action-purpose", action.purpose);
  byId("action-fields").replaceChildren(...(action.fields ?? []));
  forceBox.checked = false;
  const own = (session = new Session(action, snapshot, onChange));
  own.edited(null);
  dialog.onclose = () => {
    if (dialog.open || session !== own) return;
    session = undefined;
    // Until the next frame, the browser may leave the focus in the closed dialog.
    const isAstray = document.activeElement === document.body || dialog.contains(document.activeElement);
    if (opener instanceof HTMLElement && place && isAstray) refocus(opener, place);
  };
  dialog.showModal();
  (byId("action-fields").querySelector("label") ?? byId("action-title")).focus();
}

/** @param {Snapshot} snapshot */
export const updateDialog = (snapshot) => session?.update(snapshot);

form.oninput = ({ target }) => session?.edited(target);
form.onsubmit = (event) => event.preventDefault();
form.onkeydown = (event) => {
  const isInField = event.target instanceof HTMLInputElement || event.target instanceof HTMLSelectElement;
  if (event.key !== "Enter" || !(event.repeat || isInField)) return;
  event.preventDefault();
  // Enter in a field asks for the plan. Only the button itself confirms.
  if (event.repeat) return;
  if (session?.isReady) byId("action-plan").focus();
  else session?.proceed();
};
// The second click of a double click would confirm a plan that nobody has read.
submit.onclick = ({ detail }) => detail < 2 && session?.proceed();
byId("action-close").onclick = () => session?.mayClose && dialog.close();
dialog.oncancel = (event) => session?.mayClose || event.preventDefault();
