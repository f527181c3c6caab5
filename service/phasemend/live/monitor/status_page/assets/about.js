// What the page says in words: one station's facts, outputs and events.

import { $, clock, count, dateAndTime, delay, duration, html, percent, say, some, update } from "./dom.js";
import { badge } from "./stations.js";
import { HEALTH, REASONS } from "./words.js";

const spaced = (word) => word.replaceAll("_", " ");

const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? "" : ".");

const displacement = (motion) => `${["east", "north", "up"].map((axis) => `${axis} ${motion[`${axis}_m`].toFixed(3)}`).join(", ")} m`;

function list(selector, facts) {
  const known = facts.filter(([, value]) => value);
  update($(selector), ...known.map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value))));
}

export function drawAbout(station) {
  const { health, arrival_latency_s: latency, self_check: check, last_motion: motion, position } = station;
  update($("#name"), station.station);
  update($("#health"), badge(health));
  update($("#slips"), `${count(station.repaired)} repaired, ${count(station.flagged)} flagged`);
  $("#problem").className = health;
  say("#problem", ["ok", "warning"].includes(health) ? null : station.problem ? `${HEALTH[health].slice(0, -1)}: ${station.problem}` : HEALTH[health]);
  update($("#warnings"), ...station.warnings.map((text) => html("li", {}, sentence(text))));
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
    ["Since the start", station.outages ? `${some(station.outages, "outage")} lasting ${duration(station.outage_s)}${station.outages > 1 ? " in all" : ""}` : station.last_epoch && "no outage"],
    ["Ionosphere", station.roti_level && `${station.roti_level}, ROTI ${station.roti_tecu_min.toFixed(2)} TECU/min`],
    ["From the announced position", position?.announced_m && `${position.distance_m.toFixed(1)} ± ${position.sigma_m.toFixed(1)} m`],
    ["Self-check", check.relocks > 0 && `${some(check.relocks, "relock")}${wrong}`],
    ["Repairs suspended", check.suspended_from_gap_s > 0 && `after gaps of ${check.suspended_from_gap_s} s or more`],
    [motion && `Motion ${motion.state} at ${clock(motion.gps_seconds)}`, motion && displacement(motion)],
  ]);
  list("#outputs", station.output_details.map(({ name, state, detail }) => [name, detail ? `${state} (${detail})` : state]));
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
