// The top of the page: which service this is, how its stations are, and the health of each output.

import { $, count, duration, html, some, update } from "./dom.js";

const OUTPUTS = { push: "Pushes", archive: "Archive" };

function output(name, tint, state, facts = [], title = "") {
  const more = facts.filter(Boolean).join(", ");
  return html("p", {}, html("span", { title }, name), html("span", { class: `badge ${tint}` }, state), html("span", {}, more));
}

function brokerOutput(broker) {
  const facts = [
    broker.latency_s !== null && `answers in ${(broker.latency_s * 1000).toFixed(1)} ms`,
    broker.waiting > 0 && `${some(broker.waiting, "message")} waiting`,
    broker.dropped > 0 && `${count(broker.dropped)} dropped`,
    broker.problem,
  ];
  const line = output("Broker", ...(broker.connected ? ["ok", "connected"] : ["down", "not connected"]), facts, broker.url);
  line.id = "broker";
  return line;
}

function casterOutput({ clients, dropped_clients: dropped }) {
  return output("Caster port", "ok", "listening", [some(clients, "client"), dropped > 0 && `${count(dropped)} dropped as too slow`]);
}

function stationOutput([kind, name], stations) {
  const states = stations.map((station) => station.outputs[kind]).filter(Boolean);
  if (!states.length) return [];
  const [failing, working] = ["failing", "working"].map((state) => states.filter((other) => other === state).length);
  const of = (number) => [`for ${count(number)} of ${some(states.length, "station")}`];
  if (failing) return [output(name, "down", "failing", of(failing))];
  return [working ? output(name, "ok", "working", of(working)) : output(name, "waiting", "idle")];
}

export function drawHeader({ service, broker, caster, stations }) {
  update($("#service"), html("b", {}, service.instance), ` version ${service.version}, up for ${duration(service.uptime_s)}`);
  const sum = (key) => count(stations.reduce((total, station) => total + station[key], 0));
  const good = stations.filter((station) => station.health === "ok").length;
  update(
    $("#totals"),
    broker.connected
      ? html("span", {}, html("b", {}, `${count(good)} of ${count(stations.length)}`), " stations ok")
      : html("b", { class: "alarm" }, "Nothing is being published on MQTT"),
    html("span", {}, html("b", {}, sum("repaired")), " slips repaired"),
    html("span", {}, html("b", {}, sum("flagged")), " flagged"),
  );
  const others = Object.entries(OUTPUTS).flatMap((kind) => stationOutput(kind, stations));
  update($("#service-outputs"), brokerOutput(broker), ...(caster ? [casterOutput(caster)] : []), ...others);
}
