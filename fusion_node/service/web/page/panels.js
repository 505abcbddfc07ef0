// The panels of the status, and of what is selected.

import { ownSigmas, ownVelocity } from "./earth.js";
import { heightOf } from "./shapes.js";
import { bearingOf, datumOf, degrees, digitsFor, duration, element, fill, length, metres, number, pair, row, speed, speedOf, units } from "./text.js";
import { keyOf, wordsOf } from "./words.js";

const STATES = { ok: ["✓", "good"], waiting: ["…", "hint"], faulty: ["!", "warn"], silent: ["✕", "bad"] };
const FLAGS = {
  partial: "a receiver is missing",
  beam_edge: "on the beam's edge",
  range_clamped: "at a range limit",
  height_clamped: "at a height limit",
  long_leg: "the outgoing leg is long",
  height_outlier: "the stated height is wrong",
  ambiguous: "another position fits too",
  poor_fit: "the measurements disagree",
  unchecked: "no measurement to spare: it may be a ghost, or far off",
  not_converged: "the solver stopped early",
};

// A detection that the receivers do not bear out is the node doing its job, not a loss.
const FALSE_ALARMS = ["no_support", "too_few_receivers", "outside_limits"];
const LOSSES = ["no_transmitter", "overload", "too_costly", "bad_range", "bad_value", "degenerate"];
const sum = (counters, total, reasons) => reasons.reduce((n, reason) => n + counters[`${total}_${reason}`], 0);

function ago(seconds) {
  if (seconds === null) return "never";
  if (seconds < 1.5) return "now";
  return seconds < 120 ? `${number(seconds)} s ago` : `${number(seconds / 60)} min ago`;
}

function clockOf({ state, offset_s, rate_ppm, sigma_s, steps }) {
  const line = element("div", state === "holding" ? "hint" : "warn", `clock ${state}`);
  if (offset_s !== null) {
    const offset = `${offset_s.toPrecision(6)} ± ${sigma_s.toPrecision(2)} s`;
    line.append(element("div", "", offset), element("div", "", `${number(rate_ppm, 2)} ppm, ${steps} steps`));
  }
  return line;
}

// The badge's text and class, and a notice of why there is nothing to see, if there is nothing.
function condition(feed) {
  const { status } = feed;
  if (feed.goneSince) {
    const since = feed.goneSince.toLocaleTimeString();
    return ["✕ node gone", "bad", `The node has not answered since ${since}. What is shown is old. Reconnecting…`];
  }
  if (feed.isStuck) return ["✕ stuck", "bad", "The node answers, but its status has stopped changing."];
  if (status.state === "starting") return ["… starting", "warn", "The node is starting. The first time, it compiles for about a minute."];
  const [problem] = status.problems;
  let notice = "";
  if (!feed.estimates.length) {
    const { reports_received, detections } = status.counters;
    notice = !reports_received ? "No estimates yet: waiting for the sensors' first reports."
      : detections && status.rates_hz.estimates ? "" : "No estimates: nothing has been detected lately.";
    if (problem) notice = `No estimates: ${problem.message} ${problem.mend}`;
  }
  const count = status.problems.length;
  return count ? [`! ${count} problem${count > 1 ? "s" : ""}`, "warn", notice] : ["✓ live", "good", notice];
}

export function showStatus(feed, { isPast, isPaused, alerts }) {
  let [text, className, notice] = feed.status || feed.goneSince ? condition(feed) : ["connecting", "", ""];
  if (className !== "bad" && (isPast || isPaused)) [text, className] = [isPast ? "◷ not live" : "‖ paused", "past"];
  fill("state", [text]).className = `badge ${className}`;
  fill("notice", notice ? [notice] : []).hidden = !notice;
  document.body.classList.toggle("gone", className === "bad");
  const { status } = feed;
  document.title = `${alerts ? `⚠ ${alerts} · ` : ""}${text} · ${status?.node ?? "fusion-node"}`;
  if (!status) return;

  const words = wordsOf(status);
  const rate = (value) => number(value, value < 10 ? 1 : 0);
  fill("node", [status.node]);
  fill("rates", [
    ...["estimates", "dwells", "reports"].map((name) => pair(`${words[name] ?? name}/s`, rate(status.rates_hz[name]))),
    pair("reports refused", number(status.counters.reports_rejected)),
    pair(`${words.dwells} lost`, number(sum(status.counters, "dwells_dropped", LOSSES))),
  ]);
  const unsolved = sum(status.counters, "detections_dropped", FALSE_ALARMS);
  fill("unsolved", [unsolved ? `${number(unsolved)} ${words.unsolved}.` : ""]);
  fill("source", [keyOf(status, feed.sensors, feed.centre)]);
  const problems = status.problems.map(({ message, mend }) =>
    element("li", "", element("p", "warn", `! ${message}`), element("p", "hint", mend)));
  fill("problems", problems.length ? problems : [element("li", "good", "✓ None")]);
  fill("sensors", Object.entries(status.sensors).map(([id, sensor]) => {
    const [symbol, colour] = STATES[sensor.state];
    const residual = sensor.residual_rms_m === null ? "–" : `${metres(sensor.residual_rms_m)} rms`;
    const state = element("span", colour, `${symbol} ${sensor.state}`);
    if (sensor.clock.state !== "shared") state.append(clockOf(sensor.clock));
    return row("td", id, state, ago(sensor.last_report_age_s), number(sensor.lost), residual);
  }));
}

const useOf = (isOutlier) => (isOutlier ? element("span", "warn", "! outlier") : "used");
const table = (heads, rows) => (rows.length ? [element("table", "", element("thead", "", row("th", ...heads)), element("tbody", "", ...rows))] : []);

function trackFacts({ track, emitter, absence, age, isCoasting, zones }) {
  const name = emitter ? `${emitter} (#${track})` : `#${track}`;
  const updated = `${duration(age ?? 0)} ago${isCoasting ? ", coasting" : ""}`;
  const facts = absence ? [pair("track", `${name}, ${absence}`)] : [pair("track", name), pair("updated", updated)];
  return zones?.length ? [...facts, pair("in", zones.join(", "))] : facts;
}

// It takes a track too.
export function showSelection(estimate, status) {
  if (!estimate) {
    fill("selection", [element("p", "hint", "Select a track or an estimate to see its numbers.")]);
    return;
  }
  const sigmas = ownSigmas(estimate, status?.origin);
  const size = Math.min(...sigmas);
  const date = new Date(estimate.time_us / 1000);
  const facts = [
    ...(estimate.track ? trackFacts(estimate) : []),
    pair("time", Number.isNaN(date.getTime()) ? `${estimate.time_us} µs` : date.toISOString().replace("T", " ").replace("Z", " UTC")),
    ...["east", "north", "height"].map((name, i) => {
      const [value, [unit]] = [i < 2 ? estimate.position_m[i] : heightOf(estimate, status?.origin), units.height];
      return pair(`${name} ± 1σ`, `${number(value / unit, digitsFor(size / unit))} ± ${length(sigmas[i], size)}`);
    }),
    pair("heights are", datumOf(status)),
  ];
  if (estimate.geodetic) {
    const { latitude_deg, longitude_deg } = estimate.geodetic;
    facts.push(pair("WGS84", `${latitude_deg.toFixed(6)}°, ${longitude_deg.toFixed(6)}°`));
  }
  if (estimate.velocity_mps) {
    const [east, north, up] = ownVelocity(estimate, status?.origin);
    facts.push(pair("velocity", `${speed(speedOf(estimate, status?.origin))} on ${degrees(bearingOf(east, north))}, ${speed(up, units.climb)} up`));
  }
  for (const name of estimate.track ? [] : ["emitter", "signal"]) if (estimate[name] != null) facts.push(pair(name, estimate[name]));
  if (estimate.track) {
    if (estimate.sensors) facts.push(pair("fed by", estimate.sensors.join(", ")));
    fill("selection", [element("dl", "", ...facts)]);
    return;
  }
  facts.push(pair("flags", estimate.flags.map((flag) => (FLAGS[flag] ? `${flag} (${FLAGS[flag]})` : flag)).join(", ") || "none"));
  const echoes = estimate.measurements.map(({ sensor, range_m, residual_m, outlier }) =>
    row("td", sensor, metres(range_m, size), metres(residual_m, size / 10), useOf(outlier)));
  const angles = (estimate.angles ?? []).map(({ sensor, quantity, angle_deg, residual_deg, sigma_deg, outlier }) => {
    const shown = (value) => `${number(value, digitsFor(sigma_deg))}°`;
    return row("td", sensor, `${quantity.slice(0, 2)} ${shown(angle_deg)}`, shown(residual_deg), useOf(outlier));
  });
  fill("selection", [
    element("dl", "", ...facts),
    ...table(["sensor", "range", "residual", wordsOf(status).echo], echoes),
    ...table(["sensor", "angle", "residual", ""], angles),
  ]);
}
