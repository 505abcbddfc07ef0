// Ties the feed, or the history, to the two views and the panels.

import { Alerts } from "./alerts.js";
import { Filter, toggle } from "./choices.js";
import { eastAndNorth } from "./earth.js";
import { Feed, clock } from "./feed.js";
import { BaseMap } from "./map.js";
import { showSelection, showStatus } from "./panels.js";
import { Scene } from "./scene.js";
import { HEIGHT, PLAN, datum, heightColour, heightOf } from "./shapes.js";
import { bearingOf, datumOf, degrees, distance, element, fill, keyOfTrack, length, timeOf, units, useFeet } from "./text.js";
import { Timeline } from "./timeline.js";
import { TrackList } from "./tracks.js";
import { View } from "./view.js";

// The picture runs this far behind the feed, so that the beam moves between polls.
const PLAYBACK_DELAY_S = 0.6;
const FRAME_MS = 200;
// A track is coasting once it has had no update for this long, and for this many turns of any beam.
const COASTING_S = 3;
const COASTING_SWEEPS = 1.5;
const COLOURS = ["line", "panel", "text", "muted", "estimate", "track", "doubt", "beam", "bad", "alert", "clutter"];

const byId = (id) => document.getElementById(id);
const feed = new Feed();
const list = new TrackList({ onSelect: select, onChange: show });
const alerts = new Alerts({ onSelect: select, onChange: show });
const timeline = new Timeline(show);
const filter = new Filter(show);
const map = new BaseMap(requestDraw);
const dark = matchMedia("(prefers-color-scheme: dark)");
const chosen = { isColoured: false, showsPlots: true, isAboveSea: false, follows: false };
let mapConfig = null;
let ruler = null; // the points that were selected, while measuring
let selected = null;
let paused = null; // the frame that was on show
let reach = 0;
let drawPending = false;

const withAge = (track, age) => ({ ...track, age, isCoasting: age > Math.max(COASTING_S, COASTING_SWEEPS * feed.sweepS) });
const liveTracks = () => feed.tracks.map((track) => withAge(track, Math.max(clock() - track.at, 0)));

function liveFrame() {
  const { sensors, centre, beams, bearings, rangeMax, sweepS, fadeS } = feed;
  const distance = ({ position_m }) => Math.hypot(...position_m.map((v, i) => v - centre[i]));
  // The beam is drawn a little past the farthest estimate, and keeps its length while that will do.
  const needed = Math.max(0, ...feed.estimates.map(distance));
  if (needed > reach || (needed && needed < reach / 2)) reach = 1.1 * needed;
  const fallback = 5 * Math.max(0, ...sensors.map(distance));
  const tracks = liveTracks();
  const frame = { sensors, centre, beams, bearings, rangeMax, tracks, sweepS, fadeS, estimates: [...feed.estimates] };
  return { ...frame, origin: feed.status?.origin, reach: reach || fallback, now: clock() - PLAYBACK_DELAY_S };
}

// What is on show: the present, a pause or the past, without what the filters hide.
function currentFrame() {
  const frame = { ...(paused ?? liveFrame()) };
  if (timeline.isOpen) {
    const sensors = frame.sensors.map((sensor) => ({ ...sensor, state: "ok" }));
    Object.assign(frame, { sensors, tracks: timeline.tracks.map((track) => withAge(track, track.age)), estimates: [], beams: [], bearings: [] });
  }
  frame.allTracks = frame.tracks.map((track) => ({
    ...track,
    isInside: (track.zones ?? []).some((zone) => map.isAlertZone(zone)),
    isAlerting: !timeline.isOpen && alerts.has(track),
  }));
  const isShown = (track) => filter.isAtHeight(track, frame.origin) && filter.isSought(track);
  frame.tracks = frame.allTracks.filter((track) => track.isInside || track.isAlerting || isShown(track));
  frame.estimates = frame.estimates.filter((estimate) => chosen.showsPlots && filter.isAtHeight(estimate, frame.origin));
  return frame;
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
  show();
}

function draw() {
  drawPending = false;
  const style = getComputedStyle(document.documentElement);
  const colours = Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`)]));
  colours.isDark = dark.matches;
  const frame = { ...currentFrame(), selected, map, earth: map.earth, ruler: ruler ?? [], sky: feed.showsSky ? feed.sky : null };
  frame.heights = chosen.isColoured && frame.tracks.length ? spanOfHeights(frame) : null;
  showScale(frame.heights);
  if (chosen.follows && selected?.track) scenes[0].view.centreOn(PLAN.point(selected, frame));
  for (const scene of scenes) scene.draw(frame, colours);
  fill("vector", [frame.tracks.length ? `, ${scenes[0].vectorS} s ahead` : ""]);
}

function requestDraw() {
  if (!drawPending) requestAnimationFrame(draw);
  drawPending = true;
}

// A number names a track only together with its numbering, which a restart without state changes.
function renewSelection(tracks) {
  if (!selected?.track) return;
  const own = tracks.find((track) => keyOfTrack(track) === keyOfTrack(selected));
  const isUnknown = feed.goneSince || feed.status?.state !== "ready";
  selected = own ?? { ...selected, absence: timeline.isOpen ? "not there at this time" : isUnknown ? "waiting for the node" : "ended" };
}

function showControls(frame) {
  const { status } = feed;
  byId("history").hidden = !(feed.hasHistory || timeline.isOpen);
  byId("pause").hidden = timeline.isOpen;
  byId("clutter-choice").hidden = !feed.hasClutterMap;
  byId("clutter-key").hidden = !feed.showsSky;
  byId("sea-choice").hidden = !status?.origin;
  byId("follow").hidden = !selected?.track;
  byId("deselect").hidden = !selected;
  byId("selected").classList.toggle("has-selection", Boolean(selected));
  fill("height-unit", [units.height[1]]);
  fill("datum", [datumOf(status)]);
  const hidden = frame.allTracks.length - frame.tracks.length;
  fill("filtered", [hidden ? `The ${filter.isSearching ? "search" : "filter on height"} hides ${hidden} of ${frame.allTracks.length} tracks.` : ""]);
}

function show() {
  const isAboveSea = chosen.isAboveSea && Boolean(feed.status?.origin);
  Object.assign(datum, { isSeaLevel: isAboveSea, height: isAboveSea ? feed.status.geoid_height_m : 0 });
  const frame = currentFrame();
  renewSelection(frame.allTracks);
  showControls(frame);
  showStatus(feed, { isPast: timeline.isOpen, isPaused: Boolean(paused), alerts: alerts.open.length });
  showRuler();
  showSelection(selected, feed.status);
  alerts.show(liveTracks());
  if (feed.status) list.show(feed, frame.tracks, selected);
  requestDraw();
}

function select(thing) {
  selected = thing;
  if (!thing?.track) setFollowing(false);
  show();
}

function makeScene(id, projection, labels) {
  const onMove = () => projection === PLAN && setFollowing(false);
  const options = { labels, isMap: projection === PLAN, onChange: requestDraw, onMove };
  const view = new View(byId(id), { ...options, onClick: (at) => click(scene, at) });
  const scene = new Scene(view, projection);
  return scene;
}

export const scenes = [makeScene("plan", PLAN, ["east", "north"]), makeScene("height", HEIGHT, ["ground range", "height"])];

byId("newest").addEventListener("click", () => select(currentFrame().estimates.at(-1) ?? null));
byId("deselect").addEventListener("click", () => select(null));
byId("pause").addEventListener("click", ({ target }) => {
  paused = paused ? null : liveFrame();
  Object.assign(target, { textContent: paused ? "Resume" : "Pause", ariaPressed: Boolean(paused) });
  show();
});
addEventListener("pointerdown", ({ target }) => byId("menu").contains(target) || byId("menu").removeAttribute("open"));
const setFollowing = toggle("follow", (isOn) => (chosen.follows = isOn), show);
toggle("clutter", (isOn) => (feed.showsSky = isOn), show);
toggle("measure", (isOn) => (ruler = isOn ? [] : null), show);
toggle("plots", (isOn) => (chosen.showsPlots = isOn), show, true);
toggle("heights", (isOn) => (chosen.isColoured = isOn), show, true);
toggle("sea", (isOn) => (chosen.isAboveSea = isOn), show, true);
toggle("sound", (isOn) => (alerts.sounds = feed.pollsUnseen = isOn), show, true);
toggle("units", useFeet, show, true);

show();
setInterval(() => {
  fill("clock", [timeOf(1000 * Date.now())]);
  timeline.tick();
  if (timeline.isOpen) show();
  else if (!paused) requestDraw();
}, FRAME_MS);
feed.run(() => {
  if (feed.config !== mapConfig && !feed.goneSince) {
    mapConfig = feed.config;
    map.load(feed.status.origin).catch(() => (mapConfig = null));
  }
  if (feed.status) alerts.take(feed.status.node, feed.alerts);
  timeline.coastS = feed.coastS ?? timeline.coastS;
  show();
});
