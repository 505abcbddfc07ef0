// Numbers and elements. Everything from the node goes in as text, never as markup.

import { ownSigmas, ownVelocity } from "./earth.js";
import { datum } from "./shapes.js";

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// Leaves unchanged content alone, so that text can be selected and is announced once.
export function fill(id, children) {
  const target = document.getElementById(id);
  const draft = element("div", "", ...children);
  if (draft.textContent !== target.textContent) target.replaceChildren(...draft.childNodes);
  return target;
}

const formats = [0, 1, 2, 3].map(
  (digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" }),
);
export const number = (value, digits = 0) => formats[digits].format(value).replace("-", "−");
export const digitsFor = (size) => (size >= 20 ? 0 : size >= 2 ? 1 : size >= 0.2 ? 2 : 3);
export const metres = (value, size = Math.abs(value)) => `${number(value, digitsFor(size))} m`;

// Each unit is its size in SI and its name.
const METRIC = { height: [1, "m"], far: [1000, "km"], speed: [1, "m/s"], climb: [1, "m/s"] };
const AVIATION = { height: [0.3048, "ft"], far: [1852, "NM"], speed: [1852 / 3600, "kt"], climb: [0.3048 / 60, "ft/min"] };
export let units = METRIC;
export const useFeet = (isOn) => (units = isOn ? AVIATION : METRIC);

export const length = (value, size = Math.abs(value)) => `${number(value / units.height[0], digitsFor(size / units.height[0]))} ${units.height[1]}`;
// A radar with no elevations may know a height only to kilometres.
const VAGUE_M = 1000;
export const trackHeight = (value, track, origin) => `${ownSigmas(track, origin)[2] > VAGUE_M ? "≈" : ""}${length(value)}`;
export const distance = (value) => (value >= 2000 ? `${number(value / units.far[0], 1)} ${units.far[1]}` : length(value));
export const speedOf = (thing, origin) => Math.hypot(...ownVelocity(thing, origin).slice(0, 2));
export const speed = (value, [size, name] = units.speed) => `${number(value / size, Math.abs(value) < 10 * size ? 1 : 0)} ${name}`;
export const bearingOf = (east, north) => (Math.round((Math.atan2(east, north) * 180) / Math.PI) + 360) % 360;
export const degrees = (value) => `${String(value).padStart(3, "0")}°`;
export const nameOf = ({ track, emitter }) => (emitter ? emitter.slice(0, 16) : `#${track}`);
export const keyOfTrack = ({ numbering, track }) => `${numbering}/${track}`;
export const headingOf = (thing, origin) => bearingOf(...ownVelocity(thing, origin));
export const climbOf = (thing, origin) => ownVelocity(thing, origin)[2];
export const duration = (s) => (s < 120 ? `${Math.floor(s)} s` : s < 7200 ? `${Math.floor(s / 60)} min` : `${Math.floor(s / 3600)} h`);

export function datumOf(status) {
  if (!status?.origin) return "above the config's zero";
  if (!datum.isSeaLevel) return "above the WGS84 ellipsoid";
  return status.geoid_height_m ? "above sea level" : "above sea level, taken as the ellipsoid for want of node.geoid_height_m";
}

export function timeOf(time_us, hasDate = false) {
  const date = new Date(time_us / 1000);
  if (Number.isNaN(date.getTime())) return `${time_us} µs`;
  return `${date.toISOString().replace("T", " ").slice(hasDate ? 0 : -13, -5)} UTC`;
}

export const pair = (name, value) => element("div", "", element("dt", "", name), element("dd", "", value));
export const row = (tag, ...cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
