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

export function duration(seconds) {
  if (seconds === null) return "–";
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} d`;
}

// The time of day of a GPS time of week.
export const clock = (seconds) => new Date(seconds * 1000).toISOString().slice(11, 19);
