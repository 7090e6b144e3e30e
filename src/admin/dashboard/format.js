// Numbers and times as people read them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} number */
export const count = (number) => whole.format(number);

/** @param {number} number */
export const compact = (number) => (Number.isFinite(number) ? short.format(number) : "–");

/** @param {number} share from 0 to 1 */
export const percent = (share) => (share > 0 && share < 0.005 ? "<1%" : `${count(share * 100)}%`);

/**
 * @param {number} number
 * @param {string} noun
 */
export const several = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} size */
export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${(size / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  if (seconds < 0.001) return `${count(seconds * 1e6)} µs`;
  if (seconds < 1) return `${compact(seconds * 1e3)} ms`;
  if (seconds < 120) return `${compact(seconds)} s`;
  return seconds < 7200 ? `${count(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/**
 * The time of day, with the date unless that is today.
 * @param {string | number} moment
 */
export function clock(moment) {
  const date = new Date(moment);
  const time = date.toLocaleTimeString("en-GB");
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString("en", { month: "short", day: "numeric" })} ${time}`;
}

/**
 * Shows the characters of a key that would be invisible, or would reorder the text around them.
 * @param {string} text
 */
export function visible(text) {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}]/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/**
 * A key, in quotes where it could not be seen to begin or end.
 * @param {string} key
 */
export const keyName = (key) => visible(key === "" || key !== key.trim() ? `"${key}"` : key);

/**
 * One of keyway's messages as a sentence. A first word that may be a name or an address stays as it is.
 * @param {string} text
 */
export function sentence(text) {
  const capital = visible(text).replace(/^[a-z](?=[a-z]*,? )/, (letter) => letter.toUpperCase());
  return /[.?!…]$/.test(capital) ? capital : `${capital}.`;
}
