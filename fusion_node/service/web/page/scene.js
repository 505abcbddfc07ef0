// Draws sensors, beam and estimates into a view, under one of two projections.

import { FADE_S } from "./feed.js";

const SIGMAS_95 = Math.sqrt(5.991); // χ² with two degrees of freedom
const FRESH_S = 2;
const MAX_ELLIPSES = 16;
const PICK_PX = 24;
const DOUBTS = ["ambiguous", "poor_fit", "not_converged"];

const radians = (degrees) => (degrees * Math.PI) / 180;
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const isDoubtful = (estimate) => estimate.flags.some((flag) => DOUBTS.includes(flag));

// `point` maps a position to the view; `axes` gives the view's two directions there.
export const PLAN = {
  point: ([east, north]) => [east, north],
  axes: () => [[1, 0, 0], [0, 1, 0]],
};
export const HEIGHT = {
  point: ([east, north, up], origin) => [Math.hypot(east - origin[0], north - origin[1]), up],
  axes([east, north], origin) {
    const bearing = Math.atan2(north - origin[1], east - origin[0]);
    return [[Math.cos(bearing), Math.sin(bearing), 0], [0, 0, 1]];
  },
};

// The rim of the beam's cross-section at a range.
function beamRim(beam, origin, range) {
  const [azimuth, elevation] = [radians(beam.azimuth_deg), radians(beam.elevation_deg)];
  const [east, north, level, up] = [Math.sin(azimuth), Math.cos(azimuth), Math.cos(elevation), Math.sin(elevation)];
  const axes = [[east * level, north * level, up], [-north, east, 0], [-east * up, -north * up, level]];
  const steps = [-1, -0.67, -0.33, 0, 0.33, 0.67, 1];
  const places = steps.flatMap((s) => [[s, -1], [s, 1], [-1, s], [1, s], [s, 0], [0, s]]);
  return places.map(([u, v]) => {
    const ray = [1, Math.tan(u * radians(beam.half_azimuth_deg)), Math.tan(v * radians(beam.half_elevation_deg))];
    const scale = range / Math.hypot(...ray);
    return origin.map((start, i) => start + scale * dot(ray, axes.map((axis) => axis[i])));
  });
}

function convexHull(points) {
  const sorted = [...points].sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const chain = (ordered) => {
    const kept = [];
    for (const p of ordered) {
      while (kept.length > 1) {
        const [a, b] = kept.slice(-2);
        if ((b[0] - a[0]) * (p[1] - a[1]) > (b[1] - a[1]) * (p[0] - a[0])) break;
        kept.pop();
      }
      kept.push(p);
    }
    return kept.slice(0, -1);
  };
  return [...chain(sorted), ...chain(sorted.reverse())];
}

function trace(context, points) {
  context.beginPath();
  for (const point of points) context.lineTo(...point);
  context.closePath();
}

export class Scene {
  #bounds = null;

  constructor(view, projection) {
    Object.assign(this, { view, projection });
  }

  draw(frame, colours) {
    this.frame = frame;
    this.colours = colours;
    this.origin = frame.sensors[0]?.position_m ?? [0, 0, 0];
    const beams = this.#beams();
    this.view.draw(this.#steadyBounds(beams), colours, (context) => {
      for (const beam of beams) this.#drawBeam(context, beam);
      this.#drawEstimates(context);
      this.#drawSensors(context);
    });
  }

  // The estimate nearest to a place on the screen, if one is near.
  pick([x, y]) {
    const gap = (estimate) => Math.hypot(...this.#screen(estimate.position_m).map((v, i) => v - [x, y][i]));
    const near = this.frame.estimates.filter((estimate) => gap(estimate) < PICK_PX);
    return near.sort((a, b) => gap(a) - gap(b))[0] ?? null;
  }

  #point = (position) => this.projection.point(position, this.origin);
  #screen = (position) => this.view.toScreen(this.#point(position));

  #beams() {
    const { beams, now, reach } = this.frame;
    const newestFirst = beams.filter(({ at }) => at <= now).reverse();
    const distinct = new Map();
    for (const beam of newestFirst.length ? newestFirst : beams.slice(0, 1)) {
      const key = `${beam.azimuth_deg} ${beam.elevation_deg}`;
      if (distinct.has(key)) continue;
      const rims = [beam.range_min_m ?? 0, beam.range_max_m ?? reach].flatMap((r) => beamRim(beam, this.origin, r));
      distinct.set(key, { outline: convexHull(rims.map(this.#point)), isCurrent: !distinct.size && now - beam.at < 5 });
    }
    return [...distinct.values()];
  }

  // The bounds change only when the scene leaves them or shrinks to a third, so the view holds still.
  #steadyBounds(beams) {
    const { sensors, estimates } = this.frame;
    const points = [...sensors, ...estimates].map(({ position_m }) => this.#point(position_m));
    points.push(this.#point(this.origin), ...beams.flatMap(({ outline }) => outline));
    const extreme = (pick) => [0, 1].map((axis) => pick(...points.map((point) => point[axis])));
    const wanted = { low: extreme(Math.min), high: extreme(Math.max) };
    const size = ({ low, high }) => Math.hypot(high[0] - low[0], high[1] - low[1]);
    const held = this.#bounds && size(wanted) > size(this.#bounds) / 3 ? this.#bounds : wanted;
    this.#bounds = {
      low: held.low.map((value, axis) => Math.min(value, wanted.low[axis])),
      high: held.high.map((value, axis) => Math.max(value, wanted.high[axis])),
    };
    return this.#bounds;
  }

  #drawBeam(context, { outline, isCurrent }) {
    trace(context, outline.map((point) => this.view.toScreen(point)));
    context.fillStyle = context.strokeStyle = this.colours.beam;
    context.globalAlpha = isCurrent ? 0.55 : 0.16;
    context.stroke();
    context.globalAlpha = 0.07;
    if (isCurrent) context.fill();
  }

  #drawEstimates(context) {
    const { estimates, selected, now } = this.frame;
    const shown = estimates.filter(({ at }) => at <= now);
    shown.forEach((estimate, index) => {
      const age = now - estimate.at;
      context.fillStyle = context.strokeStyle = this.colours[isDoubtful(estimate) ? "doubt" : "estimate"];
      const rank = (shown.length - 1 - index) / MAX_ELLIPSES;
      context.globalAlpha = 0.75 * Math.max(1 - rank, 0) * Math.max(1 - age / FADE_S, 0);
      if (rank < 1) this.#drawEllipse(context, estimate);
      context.globalAlpha = Math.max(1 - age / FADE_S, 0) * (age < FRESH_S ? 1 : 0.55);
      this.#drawMark(context, estimate, age < FRESH_S ? 3 : 2);
    });
    if (!selected) return;
    context.fillStyle = context.strokeStyle = this.colours.text;
    Object.assign(context, { globalAlpha: 1, lineWidth: 2 });
    this.#drawEllipse(context, selected);
    this.#drawMark(context, selected, 4.5);
  }

  #drawMark(context, estimate, radius) {
    const [x, y] = this.#screen(estimate.position_m);
    if (isDoubtful(estimate)) {
      const r = radius + 2.5;
      trace(context, [[x - r, y], [x, y - r], [x + r, y], [x, y + r]]);
      context.stroke();
    } else {
      context.beginPath();
      context.arc(x, y, radius, 0, 2 * Math.PI);
      context.fill();
    }
  }

  #drawEllipse(context, { position_m, covariance_m2 }) {
    const [u, v] = this.projection.axes(position_m, this.origin);
    const form = (a, b) => dot(a, covariance_m2.map((row) => dot(row, b)));
    // A Cholesky factor of the 2×2 covariance carries the unit circle to the ellipse.
    const first = Math.sqrt(form(u, u));
    const shear = form(u, v) / first;
    const second = Math.sqrt(Math.max(form(v, v) - shear * shear, 0));
    const [x, y] = this.#point(position_m);
    const outline = Array.from({ length: 48 }, (_, k) => {
      const [cos, sin] = [Math.cos, Math.sin].map((f) => SIGMAS_95 * f((k * Math.PI) / 24));
      return this.view.toScreen([x + first * cos, y + shear * cos + second * sin]);
    });
    trace(context, outline);
    context.stroke();
  }

  #drawSensors(context) {
    Object.assign(context, { globalAlpha: 1, lineWidth: 2, textAlign: "left", textBaseline: "middle" });
    const places = this.frame.sensors.map(({ position_m }) => this.#screen(position_m));
    this.frame.sensors.forEach(({ id, state, isTransmitter }, index) => {
      const [x, y] = places[index];
      const isDown = state === "silent" || state === "faulty";
      context.fillStyle = context.strokeStyle = this.colours[isDown ? "bad" : "text"];
      const square = [[x - 3, y - 3], [x + 3, y - 3], [x + 3, y + 3], [x - 3, y + 3]];
      trace(context, !isTransmitter ? square : [[x, y - 7], [x + 6, y + 4], [x - 6, y + 4]]);
      if (isDown) context.stroke();
      else context.fill();
      // A name appears once zooming has made room for it.
      const crowded = places.some(([u, v], k) => k !== index && Math.abs(u - x) < 40 && Math.abs(v - y) < 13);
      if (!crowded) context.fillText(isDown ? `${id} ✕` : id, x + 9, y);
    });
  }
}
