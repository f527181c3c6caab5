// Building elements and formatting values. Strings only ever become text nodes and attribute values.

export const $ = (selector) => document.querySelector(selector);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Bring `parent` to hold `children`, touching only what differs. A refresh then keeps the focus, the
// selected text, an open tooltip and a click in progress.
export function update(parent, ...children) {
  children.forEach((child, i) => {
    const fresh = typeof child === "string" ? new Text(child) : child;
    const old = parent.childNodes[i];
    if (!old) parent.append(fresh);
    else if (old.isEqualNode(fresh)) return;
    else if (old instanceof Text || old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else {
      for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
      update(old, ...fresh.childNodes);
    }
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

// Show a line of text, or hide its element if there is none.
export function say(selector, text) {
  $(selector).hidden = !text;
  update($(selector), text || "");
}

export const count = (number) => number.toLocaleString("en");

export const some = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds === null) return "–";
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} d`;
}

export function delay(seconds) {
  if (seconds === null) return "–";
  return Math.abs(seconds) < 10 ? `${seconds.toFixed(2)} s` : seconds < 0 ? `-${duration(-seconds)}` : duration(seconds);
}

// Rounded down, so that 100 % means all.
export const percent = (share) => (share === null ? "–" : `${Math.floor(share * 1000 + 1e-6) / 10} %`);

// The time of day of a GPS time of week.
export const clock = (seconds) => new Date(seconds * 1000).toISOString().slice(11, 19);

const DAYS = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];

export function dateAndTime({ gps_time: date, gps_seconds: seconds }) {
  return `${date ? date.slice(0, 10) : DAYS[Math.floor(seconds / 86400)]} ${clock(seconds)}`;
}
