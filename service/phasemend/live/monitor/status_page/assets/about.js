// What the page says in words: the broker's state, and one station's facts, outputs and events.

import { $, clock, count, dateAndTime, delay, duration, html, percent, say, update } from "./dom.js";
import { badge } from "./stations.js";
import { HEALTH, REASONS } from "./words.js";

const spaced = (word) => word.replaceAll("_", " ");

const some = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

const displacement = (motion) => `${["east", "north", "up"].map((axis) => `${axis} ${motion[`${axis}_m`].toFixed(3)}`).join(", ")} m`;

export function drawBroker(broker) {
  const facts = [
    broker.latency_s !== null && `answers in ${(broker.latency_s * 1000).toFixed(1)} ms`,
    broker.waiting > 0 && `${some(broker.waiting, "message")} waiting`,
    broker.dropped > 0 && `${count(broker.dropped)} dropped`,
    broker.problem,
  ];
  const [tint, state] = broker.connected ? ["ok", "connected"] : ["down", "not connected"];
  update(
    $("#broker"),
    html("span", { title: broker.url }, "Broker"),
    html("span", { class: `badge ${tint}` }, state),
    html("span", {}, facts.filter(Boolean).join(", ")),
  );
}

function list(selector, facts) {
  const known = facts.filter(([, value]) => value);
  update($(selector), ...known.map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value))));
}

export function drawAbout(station) {
  const { health, arrival_latency_s: latency, self_check: check, last_motion: motion, archive } = station;
  update($("#name"), station.station);
  update($("#health"), badge(health));
  update($("#slips"), `${count(station.repaired)} repaired, ${count(station.flagged)} flagged`);
  $("#problem").className = health;
  say("#problem", ["ok", "warning"].includes(health) ? null : [HEALTH[health], station.problem].filter(Boolean).join(" "));
  update($("#warnings"), ...station.warnings.map((text) => html("li", {}, text)));
  const wrong = check.failure_share === null ? "" : `, about ${(check.failure_share * 100).toFixed(2)} % would be repaired wrongly`;
  list("#facts", [
    ["Source", station.source],
    ["Receiver", station.receiver],
    ["Profile", station.profile],
    ["Last epoch (GPS)", station.last_epoch && dateAndTime(station.last_epoch)],
    ["Interval", station.interval_s && `${station.interval_s} s`],
    ["Signals checked", station.last_epoch && `${station.checked_count} of ${station.signal_count}`],
    ["Latency: median, 95 %, worst", latency && [latency.p50, latency.p95, latency.max].map(delay).join(", ")],
    ["Epochs in the last hour", station.completeness !== null && percent(station.completeness)],
    ["Outages", station.outages ? `${count(station.outages)}, ${duration(station.outage_s)} in all` : "none"],
    ["Self-check", check.relocks > 0 && `${some(check.relocks, "relock")}${wrong}`],
    ["Repairs suspended", check.suspended_from_gap_s > 0 && `after gaps of ${check.suspended_from_gap_s} s or more`],
    [motion && `Motion ${motion.state} at ${clock(motion.gps_seconds)}`, motion && displacement(motion)],
  ]);
  const lost = (number) => (number ? `, ${some(number, "epoch")} lost` : "");
  list("#outputs", [
    ...station.pushes.map((push) => [
      `Push to ${push.target}`,
      (push.connected ? "connected" : "not connected") + lost(push.dropped_epochs),
    ]),
    ["Archive", archive && `${archive.problem ? "failing" : "writing"}, ${some(archive.files, "file")}${lost(archive.lost_epochs)}`],
  ]);
}

export function drawEvents({ events }) {
  const rows = events.map((event) =>
    html(
      "tr",
      {},
      html("td", { title: dateAndTime(event) }, clock(event.gps_seconds)),
      html("td", { class: `kind ${event.kind}` }, spaced(event.kind)),
      html("td", {}, event.satellite ?? ""),
      html("td", { class: "text", title: REASONS[event.reason] ?? "" }, event.text),
    ),
  );
  const none = html("tr", {}, html("td", { class: "note", colspan: 4 }, "None yet."));
  update($("#events tbody"), ...(rows.length ? rows : [none]));

  const terms = Object.entries(REASONS).filter(([reason]) => events.some((event) => event.reason === reason));
  if (events.some(({ kind }) => kind === "flagged")) terms.unshift(["?", "Not repaired: users are told to restart this phase."]);
  update($("#reasons"), ...terms.map(([term, text]) => html("li", {}, html("b", {}, spaced(term)), ` ${text}`)));
}
