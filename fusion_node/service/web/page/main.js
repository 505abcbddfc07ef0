// Ties the feed to the two views and the panels.

import { eastAndNorth } from "./earth.js";
import { Feed, clock } from "./feed.js";
import { BaseMap } from "./map.js";
import { showSelection, showStatus } from "./panels.js";
import { Scene } from "./scene.js";
import { HEIGHT, PLAN, heightColour, heightOf } from "./shapes.js";
import { bearingOf, degrees, distance, element, fill, length, useFeet } from "./text.js";
import { TrackList } from "./tracks.js";
import { View } from "./view.js";

// The picture runs this far behind the feed, so that the beam moves between polls.
const PLAYBACK_DELAY_S = 0.6;
const FRAME_MS = 200;
const COLOURS = ["line", "panel", "text", "muted", "estimate", "track", "doubt", "beam", "bad"];

const feed = new Feed();
const list = new TrackList({ onSelect: select, onChange: showPanels });
const map = new BaseMap(requestDraw);
const dark = matchMedia("(prefers-color-scheme: dark)");
let mapConfig = null;
let isColoured = false;
let ruler = null; // the points that were selected, while measuring
let selected = null;
let paused = null; // the frame that was on show
let reach = 0;
let drawPending = false;

function currentFrame() {
  const { sensors, centre, beams, bearings, rangeMax, tracks, sweepS, fadeS, sky } = feed;
  const distance = ({ position_m }) => Math.hypot(...position_m.map((v, i) => v - centre[i]));
  // The beam is drawn a little past the farthest estimate, and keeps its length while that will do.
  const needed = Math.max(0, ...feed.estimates.map(distance));
  if (needed > reach || (needed && needed < reach / 2)) reach = 1.1 * needed;
  const fallback = 5 * Math.max(0, ...sensors.map(distance));
  const frame = { sensors, centre, beams, bearings, rangeMax, tracks, sweepS, fadeS, sky, estimates: [...feed.estimates] };
  return { ...frame, origin: feed.status?.origin, reach: reach || fallback, now: clock() - PLAYBACK_DELAY_S };
}

function spanOfHeights({ tracks, origin }) {
  const heights = tracks.map((track) => heightOf(track, origin));
  return [Math.min(...heights), Math.max(...heights) + 1e-3];
}

function showScale(heights) {
  const bar = element("i", "");
  bar.style.background = `linear-gradient(to right, ${[0, 0.25, 0.5, 0.75, 1].map((share) => heightColour(share, dark.matches))})`;
  fill("scale", heights ? [length(heights[0]), bar, length(heights[1])] : []).hidden = !heights;
}

function showRuler() {
  let text = ruler ? `Select the ${ruler.length ? "second" : "first"} point.` : "";
  if (ruler?.length === 2) {
    const [east, north] = eastAndNorth(...ruler, feed.status?.origin);
    text = `${distance(Math.hypot(east, north))} on ${degrees(bearingOf(east, north))}`;
  }
  fill("measured", [text]);
}

function click(scene, at) {
  if (!(ruler && scene.isPlan)) return select(scene.pick(at));
  ruler = [...(ruler.length === 1 ? ruler : []), scene.view.fromScreen(at)];
  showRuler();
  requestDraw();
}

// A choice that is kept outlasts the page, where the browser allows that.
function toggle(id, apply, isKept = false) {
  const button = document.getElementById(id);
  const set = (isOn) => {
    button.ariaPressed = isOn;
    apply(isOn);
    if (feed.status) showStatus(feed);
    showRuler();
    showPanels();
    requestDraw();
  };
  const stored = (use) => {
    try {
      return isKept && use(localStorage);
    } catch {
      return false;
    }
  };
  button.addEventListener("click", () => {
    set(button.ariaPressed !== "true");
    stored((storage) => storage.setItem(id, button.ariaPressed));
  });
  if (stored((storage) => storage.getItem(id)) === "true") set(true);
}

function draw() {
  drawPending = false;
  const style = getComputedStyle(document.documentElement);
  const colours = Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`)]));
  colours.isDark = dark.matches;
  const frame = { ...(paused ?? currentFrame()), selected, map, earth: map.earth, ruler: ruler ?? [] };
  frame.heights = isColoured && frame.tracks.length ? spanOfHeights(frame) : null;
  showScale(frame.heights);
  for (const scene of scenes) scene.draw(frame, colours);
  fill("vector", [frame.tracks.length ? `, ${scenes[0].vectorS} s ahead` : ""]);
}

function requestDraw() {
  if (!drawPending) requestAnimationFrame(draw);
  drawPending = true;
}

function showPanels() {
  const { tracks } = paused ?? feed;
  if (selected?.track) selected = tracks.find(({ track }) => track === selected.track) ?? { ...selected, ended: true };
  showSelection(selected, feed.status);
  if (feed.status) list.show(feed, tracks, selected);
}

function select(thing) {
  selected = thing;
  showPanels();
  requestDraw();
}

function makeScene(id, projection, labels) {
  const options = { labels, isMap: projection === PLAN, onChange: requestDraw };
  const view = new View(document.getElementById(id), { ...options, onClick: (at) => click(scene, at) });
  const scene = new Scene(view, projection);
  return scene;
}

export const scenes = [makeScene("plan", PLAN, ["east", "north"]), makeScene("height", HEIGHT, ["ground range", "height"])];

document.getElementById("newest").addEventListener("click", () => select((paused ?? feed).estimates.at(-1) ?? null));
toggle("clutter", (isOn) => (feed.showsSky = isOn));
toggle("measure", (isOn) => (ruler = isOn ? [] : null));
toggle("heights", (isOn) => (isColoured = isOn), true);
toggle("units", useFeet, true);
document.getElementById("pause").addEventListener("click", ({ target }) => {
  paused = paused ? null : currentFrame();
  target.textContent = paused ? "Resume" : "Pause";
  target.setAttribute("aria-pressed", Boolean(paused));
});

select(null);
setInterval(() => paused || requestDraw(), FRAME_MS);
feed.run(() => {
  if (feed.config !== mapConfig && !feed.goneSince) {
    mapConfig = feed.config;
    map.load(feed.status.origin).catch(() => (mapConfig = null));
  }
  showStatus(feed);
  showPanels();
});
