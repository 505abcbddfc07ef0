// Draws the rings, covers, beams, bearings, plots, tracks and sensors into a view, under one of two projections.

import { ownAxes } from "./earth.js";
import { drawLabels, overlap } from "./labels.js";
import { PLAN, convexHull, ellipse, heightColour, heightOf, inBeam, radians, roundUp } from "./shapes.js";
import { degrees, duration, keyOfTrack, nameOf, number, speed, speedOf, trackHeight, units } from "./text.js";
import { isAtSensor } from "./words.js";

const MAX_ELLIPSES = 8;
const BLIND_PX = 44;
const CLUTTER_PX = 7; // a cell is drawn at least this deep and this wide
const COVER_POINTS = 120;
const PICK_PX = 24;
const VECTOR_PX = 36;
const VECTOR_TIMES_S = [1, 2, 5, 10, 20, 30, 60, 120, 300];
const DOUBTS = ["ambiguous", "poor_fit", "not_converged", "unchecked"];

const isDoubtful = (estimate) => estimate.flags.some((flag) => DOUBTS.includes(flag));
const steps = (count) => Array.from({ length: count + 1 }, (_, k) => k / count);

function trace(context, points, isClosed = true) {
  context.beginPath();
  for (const point of points) context.lineTo(...point);
  if (isClosed) context.closePath();
}

const MARKS = {
  receiver: [[-3, -3], [3, -3], [3, 3], [-3, 3]],
  transmitter: [[0, -7], [6, 4], [-6, 4]],
  radar: [[0, -7], [6, 4], [-6, 4]],
  finder: [[0, -8], [2, -2], [8, 0], [2, 2], [0, 8], [-2, 2], [-8, 0], [-2, -2]],
  doubt: [[-5, 0], [0, -5], [5, 0], [0, 5]],
  track: [[-5, -5], [5, -5], [5, 5], [-5, 5]],
};
const traceMark = (context, name, [x, y]) => trace(context, MARKS[name].map(([u, v]) => [x + u, y + v]));

export class Scene {
  labels = []; // those that were drawn
  labelled = []; // and the first line of each
  bearings = []; // the ends of each line that was drawn
  ringLabels = []; // the boxes of those that were drawn
  vectorS = 0;
  #bounds = null;

  constructor(view, projection) {
    Object.assign(this, { view, projection, isPlan: projection === PLAN });
  }

  draw(frame, colours) {
    Object.assign(this, { frame, colours });
    const beams = this.#beams();
    this.view.draw(this.#steadyBounds(beams), colours, (context) => {
      const places = this.isPlan ? frame.map.draw(context, this.view, colours) : [];
      context.globalAlpha = 1;
      const ringLabels = this.isPlan ? this.#drawRings(context) : [];
      if (this.isPlan) places.unshift(...this.#drawZones(context));
      if (this.isPlan && frame.sky) this.#drawSky(context, frame.sky);
      if (this.isPlan) this.#drawCovers(context);
      if (this.isPlan) this.#drawBearings(context);
      for (const beam of beams) this.#drawBeam(context, beam);
      this.#drawEstimates(context);
      const labels = [...this.#drawTracks(context), ...this.#drawSensors(context), ...places];
      if (this.isPlan) this.#drawRuler(context);
      this.labels = drawLabels(context, this.view.area, labels, colours.panel);
      this.labelled = this.labels.map(({ lines }) => lines[0]);
      this.ringLabels = this.#drawRingLabels(context, ringLabels);
    });
  }

  // They give way to all other labels.
  #drawRingLabels(context, labels) {
    Object.assign(context, { fillStyle: this.colours.muted, globalAlpha: 1, textAlign: "center", textBaseline: "middle" });
    return labels.flatMap(([text, x, y]) => {
      const { width } = context.measureText(text);
      const box = { x: x - width / 2, y: y - 7, width, height: 14 };
      if (this.labels.some((label) => overlap(box, label.box))) return [];
      context.fillText(text, x, y);
      return [box];
    });
  }

  // Returns their labels. A zone stands out while a track is in it.
  #drawZones(context) {
    return this.frame.map.zones.map(({ id, action, polygons_m }) => {
      const isAlert = action === "alert";
      const isEntered = isAlert && this.frame.allTracks.some(({ zones }) => zones?.includes(id));
      const colour = this.colours[isAlert ? "alert" : "muted"];
      Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: isEntered ? 2 : 1 });
      context.setLineDash(isEntered ? [] : [6, 4]);
      for (const rings of polygons_m) {
        context.beginPath();
        for (const ring of rings) {
          ring.forEach((corner, k) => context[k ? "lineTo" : "moveTo"](...this.view.toScreen(corner)));
          context.closePath();
        }
        context.globalAlpha = isEntered ? 0.1 : isAlert ? 0.03 : 0.2;
        context.fill("evenodd");
        context.globalAlpha = isEntered ? 1 : 0.7;
        context.stroke();
      }
      context.setLineDash([]);
      const [first, second] = polygons_m[0][0];
      return { at: this.view.toScreen(first.map((value, i) => (value + second[i]) / 2)), colour, isMinor: true, lines: [isAlert ? id : `${id} (masked)`] };
    });
  }

  // The track or estimate nearest to a place on the screen, if one is near. A track wins a tie.
  pick([x, y]) {
    const gap = (thing) => Math.hypot(...this.#screen(thing).map((v, i) => v - [x, y][i])) - (thing.track ? 4 : 0);
    const near = [...this.frame.tracks, ...this.frame.estimates].filter((thing) => gap(thing) < PICK_PX);
    return near.sort((a, b) => gap(a) - gap(b))[0] ?? null;
  }

  #point = (thing) => this.projection.point(thing, this.frame);
  #screen = (thing) => this.view.toScreen(this.#point(thing));

  #beams() {
    const { beams, now } = this.frame;
    const newestFirst = beams.filter(({ at }) => at <= now).reverse();
    const distinct = new Map();
    for (const beam of newestFirst.length ? newestFirst : beams.slice(0, 1)) {
      const key = `${beam.id} ${this.isPlan ? beam.azimuth_deg : ""} ${beam.elevation_deg}`;
      const isCurrent = beam === newestFirst.find(({ id }) => id === beam.id) && now - beam.at < 5;
      if (!distinct.has(key)) distinct.set(key, { outline: this.#outline(beam), isCurrent });
    }
    return [...distinct.values()].slice(0, 8);
  }

  #outline(beam) {
    const [near, far] = [beam.range_min_m ?? 0, beam.range_max_m ?? this.frame.reach];
    const at = (range, u, v) => this.#point(inBeam(beam, beam.origin, range, u, v));
    if (this.isPlan) {
      const rim = steps(6).flatMap((s) => [-1, 0, 1].flatMap((edge) => [[2 * s - 1, edge], [edge, 2 * s - 1]]));
      return convexHull([near, far].flatMap((range) => rim.map(([u, v]) => at(range, u, v))));
    }
    const edge = (v) => steps(12).map((s) => at(near + s * (far - near), 0, v));
    return [...edge(-1), ...steps(8).map((s) => at(far, 0, 2 * s - 1)), ...edge(1).reverse()];
  }

  // The bounds change only when the scene leaves them or shrinks to a third, so the view holds still.
  #steadyBounds(beams) {
    const { sensors, estimates, tracks, centre } = this.frame;
    const sure = estimates.filter((estimate) => !isDoubtful(estimate));
    const points = [...sensors, ...tracks, ...(sure.length > estimates.length / 2 ? sure : estimates)].map(this.#point);
    points.push(this.isPlan ? centre.slice(0, 2) : [0, points[0]?.[1] ?? 0]);
    const fences = this.isPlan ? this.frame.map.zones.filter(({ action }) => action === "alert") : [];
    points.push(...fences.flatMap(({ box }) => box));
    if (this.isPlan && !estimates.length) points.push(...beams.flatMap(({ outline }) => outline));
    const seeing = this.isPlan && !estimates.length ? sensors.filter(({ range_max_m }) => range_max_m) : [];
    points.push(...seeing.flatMap((sensor) => [0, 90, 180, 270].map((azimuth) => this.#along(sensor, azimuth, sensor.range_max_m))));
    const extreme = (pick) => [0, 1].map((axis) => pick(...points.map((point) => point[axis])));
    const [low, high] = [extreme(Math.min), extreme(Math.max)];
    const held = this.#bounds ?? { low, high };
    const keeps = [0, 1].map((axis) => high[axis] - low[axis] > (held.high[axis] - held.low[axis]) / 3);
    this.#bounds = {
      low: low.map((value, axis) => (keeps[axis] ? Math.min(value, held.low[axis]) : value)),
      high: high.map((value, axis) => (keeps[axis] ? Math.max(value, held.high[axis]) : value)),
    };
    return this.#bounds;
  }

  // Returns their labels, each as its text and its place.
  #drawRings(context) {
    const { area, metresPerPixel: [scale] } = this.view;
    const [x, y] = this.#screen({ position_m: this.frame.centre });
    const [left, right, top, bottom] = [area.left - x, area.left + area.width - x, area.top - y, area.top + area.height - y];
    const nearest = Math.hypot(Math.max(left, -right, 0), Math.max(top, -bottom, 0));
    const farthest = Math.hypot(Math.max(-left, right), Math.max(-top, bottom));
    const [unit, name] = this.view.isFar ? units.far : units.height;
    const step = unit * roundUp((55 * scale) / unit);
    const middle = Math.atan2(top + bottom, left + right);
    const [cos, sin] = nearest > 0 || Math.hypot(left + right, top + bottom) > area.height ? [Math.cos(middle), Math.sin(middle)] : [0.966, 0.259];
    // The usual faint lines would be lost on a map.
    const [colour, globalAlpha] = this.frame.map.hasTiles ? [this.colours.muted, 0.55] : [this.colours.line, 1];
    Object.assign(context, { strokeStyle: colour, globalAlpha, lineWidth: 1 });
    const labels = [];
    for (let k = Math.floor((nearest * scale) / step) + 1; k * step < farthest * scale; k++) {
      const radius = (k * step) / scale;
      context.beginPath();
      context.arc(x, y, radius, 0, 2 * Math.PI);
      context.stroke();
      const text = `${number((k * step) / unit, Math.min(Math.max(-Math.floor(Math.log10(step / unit) + 1e-9), 0), 3))} ${name}`;
      labels.push([text, x + radius * cos, y + radius * sin + 9]);
    }
    // Away from the origin, true north is not straight up the plan.
    const [, north] = ownAxes(this.frame.centre, this.frame.origin);
    for (let bearing = 0; bearing < 360; bearing += 30) {
      const onPlan = radians(bearing) + Math.atan2(north[0], north[1]);
      const [u, v] = [Math.sin(onPlan), -Math.cos(onPlan)];
      trace(context, [[x, y], [x + u * farthest, y + v * farthest]], false);
      context.stroke();
      const toEdge = (low, high, along) => (Math.abs(along) < 1e-9 ? Infinity : (along > 0 ? high : low) / along);
      const edge = Math.min(toEdge(left + 18, right - 18, u), toEdge(top + 9, bottom - 9, v));
      if (edge > 40) labels.push([degrees(bearing), x + u * edge, y + v * edge]);
    }
    if (!isAtSensor(this.frame.centre, this.frame.sensors)) {
      Object.assign(context, { fillStyle: this.colours.text, globalAlpha: 1 });
      context.fillRect(x - 6, y - 0.75, 12, 1.5);
      context.fillRect(x - 0.75, y - 6, 1.5, 12);
    }
    return labels;
  }

  #drawSky(context, { clutter, blind }) {
    const sector = (id, first, last, near, far) => {
      const sensor = this.frame.sensors.find((each) => each.id === id);
      if (!sensor) return;
      const [x, y] = this.#screen(sensor);
      const wider = Math.min(Math.max(CLUTTER_PX / far - radians(last - first), 0) / 2, 0.5);
      const [from, to] = [radians(first - 90) - wider, radians(last - 90) + wider];
      context.beginPath();
      context.arc(x, y, far, from, to);
      context.arc(x, y, near, to, from, true);
      context.fill();
    };
    const [scale] = this.view.metresPerPixel;
    context.fillStyle = this.colours.clutter;
    for (const [id, first, last, near, far, gain] of clutter) {
      context.globalAlpha = Math.min(0.3 + 0.25 * Math.log10(gain), 0.85);
      const deeper = Math.max(CLUTTER_PX - (far - near) / scale, 0) / 2;
      sector(id, first, last, Math.max(near / scale - deeper, 0), far / scale + deeper);
    }
    Object.assign(context, { fillStyle: this.colours.bad, globalAlpha: 0.4 });
    for (const [id, first, last] of blind) sector(id, first, last, 8, BLIND_PX);
  }

  // A point on the plan, at a range from a sensor and at an azimuth from that sensor's own true north.
  #along({ position_m }, azimuth, range) {
    const [east, north] = ownAxes(position_m, this.frame.origin);
    const [sin, cos] = [Math.sin(radians(azimuth)), Math.cos(radians(azimuth))];
    return this.#point({ position_m: position_m.map((value, i) => value + range * (sin * east[i] + cos * north[i])) });
  }

  #cover = (sensor, range) => steps(COVER_POINTS).map((share) => this.#along(sensor, 360 * share, range));

  #drawCovers(context) {
    Object.assign(context, { strokeStyle: this.colours.beam, globalAlpha: 0.45, lineWidth: 1 });
    context.setLineDash([5, 4]);
    for (const sensor of this.frame.sensors) {
      for (const range of [sensor.range_min_m, sensor.range_max_m].filter(Boolean)) {
        trace(context, this.#cover(sensor, range).map((point) => this.view.toScreen(point)));
        context.stroke();
      }
    }
    context.setLineDash([]);
  }

  // Each finder's latest, whether or not they gave a fix; and the azimuths of the selected estimate.
  #drawBearings(context) {
    const { sensors, bearings, selected, now, fadeS, rangeMax, reach } = this.frame;
    const draw = (id, azimuth) => {
      const sensor = sensors.find((each) => each.id === id);
      if (!sensor) return [];
      const ranges = [sensor.range_min_m ?? 0, sensor.range_max_m ?? Math.max(rangeMax ?? 0, 3 * reach)];
      const ends = ranges.map((range) => this.#along(sensor, azimuth, range));
      trace(context, ends.map((point) => this.view.toScreen(point)), false);
      context.stroke();
      return [ends];
    };
    Object.assign(context, { strokeStyle: this.colours.beam, lineWidth: 1 });
    this.bearings = bearings.filter(({ at }) => now - at < fadeS).flatMap(({ id, azimuth, at }) => {
      context.globalAlpha = 0.6 * Math.min(1 - (now - at) / fadeS, 1);
      return draw(id, azimuth);
    });
    Object.assign(context, { strokeStyle: this.colours.text, globalAlpha: 0.8 });
    for (const { sensor, quantity, angle_deg } of selected?.angles ?? []) if (quantity === "azimuth") draw(sensor, angle_deg);
  }

  #drawBeam(context, { outline, isCurrent }) {
    trace(context, outline.map((point) => this.view.toScreen(point)));
    context.fillStyle = context.strokeStyle = this.colours.beam;
    context.globalAlpha = isCurrent ? 0.5 : 0.12;
    context.stroke();
    context.globalAlpha = this.isPlan ? 0.1 : 0.04;
    if (isCurrent) context.fill();
  }

  // Those of the last sweep are drawn in full, and older ones fade.
  #drawEstimates(context) {
    const { estimates, selected, now, sweepS, fadeS } = this.frame;
    const shown = estimates.filter(({ at }) => at <= now);
    shown.forEach((estimate, index) => {
      const [age, rank] = [now - estimate.at, (shown.length - 1 - index) / MAX_ELLIPSES];
      const left = Math.max(1 - age / fadeS, 0);
      context.fillStyle = context.strokeStyle = this.colours[isDoubtful(estimate) ? "doubt" : "estimate"];
      context.globalAlpha = 0.5 * (1 - rank) * left;
      if (rank < 1) this.#drawEllipse(context, estimate);
      context.globalAlpha = age < sweepS ? 1 : 0.45 * left;
      this.#drawPlot(context, estimate, age < sweepS ? 3.2 : 2);
    });
    if (!selected) return;
    context.fillStyle = context.strokeStyle = this.colours.text;
    Object.assign(context, { globalAlpha: 1, lineWidth: 2 });
    this.#drawEllipse(context, selected);
    if (!selected.track) this.#drawPlot(context, selected, 4.5);
  }

  #drawPlot(context, estimate, radius) {
    if (isDoubtful(estimate)) {
      traceMark(context, "doubt", this.#screen(estimate));
      context.stroke();
    } else {
      context.beginPath();
      context.arc(...this.#screen(estimate), radius, 0, 2 * Math.PI);
      context.fill();
    }
  }

  #drawEllipse(context, thing) {
    const outline = ellipse(this.#point(thing), thing.covariance_m2, this.projection.axes(thing.position_m, this.frame));
    trace(context, outline.map((point) => this.view.toScreen(point)));
    context.stroke();
  }

  // This and the next return their labels.
  #drawTracks(context) {
    const { tracks, selected, origin, heights } = this.frame;
    const usual = tracks.map((track) => speedOf(track, origin)).sort((a, b) => a - b)[tracks.length >> 1] ?? 0;
    this.vectorS = VECTOR_TIMES_S.findLast((s) => s * usual < 2 * VECTOR_PX * this.view.metresPerPixel[0]) ?? 1;
    return tracks.map((track) => {
      const at = this.#screen(track);
      const share = heights && (heightOf(track, origin) - heights[0]) / (heights[1] - heights[0]);
      const own = heights ? heightColour(share, this.colours.isDark) : this.colours.track;
      const usualColour = keyOfTrack(track) === keyOfTrack(selected ?? {}) ? this.colours.text : track.isCoasting ? this.colours.muted : own;
      const colour = track.isAlerting || track.isInside ? this.colours.alert : usualColour;
      Object.assign(context, { strokeStyle: colour, globalAlpha: 0.5, lineWidth: 1.2 });
      trace(context, [...track.trail.map((position_m) => this.#screen({ position_m })), at], false);
      context.stroke();
      Object.assign(context, { globalAlpha: 1, lineWidth: 1.8 });
      this.#drawTrackMark(context, track, at);
      const name = `${track.isAlerting ? "⚠ " : ""}${nameOf(track)}${track.isCoasting ? ` ◌ ${duration(track.age)}` : ""}`;
      const label = { at, colour, isTrack: true, clearance: track.isAlerting ? 9 : 0 };
      if (!this.isPlan) return { ...label, lines: [name] };
      const ahead = track.position_m.map((value, i) => value + this.vectorS * track.velocity_mps[i]);
      trace(context, [at, this.#screen({ position_m: ahead })], false);
      context.stroke();
      return { ...label, lines: [name, `${trackHeight(heightOf(track, origin), track, origin)}  ${speed(speedOf(track, origin))}`] };
    });
  }

  // Shapes tell the states apart too, for an eye that cannot tell the colours.
  #drawTrackMark(context, { isAlerting, isCoasting }, at) {
    context.setLineDash(isCoasting ? [2.5, 2.5] : []);
    traceMark(context, "track", at);
    context.stroke();
    context.setLineDash([]);
    if (!isAlerting) return;
    context.fillStyle = context.strokeStyle;
    context.fill();
    context.beginPath();
    context.arc(...at, 14, 0, 2 * Math.PI);
    context.stroke();
  }

  #drawRuler(context) {
    const ends = this.frame.ruler.map((point) => this.view.toScreen(point));
    Object.assign(context, { strokeStyle: this.colours.text, fillStyle: this.colours.text, globalAlpha: 1, lineWidth: 1.5 });
    trace(context, ends, false);
    context.stroke();
    for (const [x, y] of ends) context.fillRect(x - 2.5, y - 2.5, 5, 5);
  }

  #drawSensors(context) {
    Object.assign(context, { globalAlpha: 1, lineWidth: 2 });
    const labels = this.frame.sensors.map((sensor) => {
      const [at, isDown] = [this.#screen(sensor), sensor.state === "silent" || sensor.state === "faulty"];
      context.fillStyle = context.strokeStyle = this.colours[isDown ? "bad" : "text"];
      traceMark(context, sensor.role, at);
      if (isDown) context.stroke();
      else context.fill();
      return { at, colour: context.fillStyle, lines: [isDown ? `${sensor.id} ✕` : sensor.id] };
    });
    return this.isPlan ? labels : [];
  }
}
