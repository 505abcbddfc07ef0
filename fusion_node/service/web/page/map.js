// Map tiles, GeoJSON overlays and the zones' shapes, for the plan. Without tiles it asks nothing of any other host.

import { Earth } from "./earth.js";
import { fill } from "./text.js";

const TILE_PX = 256;
const MOST_ZOOM = 19;
const MOST_TILES = 64;
const KEPT_TILES = 300;
const MOST_LEVELS_UP = 6; // a tile that is missing is cut out of one of a coarser zoom
const FIRST_RETRY_MS = 3000;
const LONGEST_RETRY_MS = 120_000;
const CELLS = 4; // a tile is bent onto the plan in so many parts each way
const EQUATOR_M = 40075017;
const LONGEST_STEP_DEG = 0.2; // an overlay's line is straight in longitude and latitude

const toTile = ([longitude, latitude], count) =>
  [(count * (longitude + 180)) / 360, (count * (1 - Math.asinh(Math.tan((latitude * Math.PI) / 180)) / Math.PI)) / 2];
const ofTile = (x, y, count) => [(360 * x) / count - 180, (Math.atan(Math.sinh(Math.PI * (1 - (2 * y) / count))) * 180) / Math.PI];
const boxOf = (points) => [Math.min, Math.max].map((pick) => [0, 1].map((i) => points.reduce((best, point) => pick(best, point[i]), points[0][i])));
const isPlace = (value) => Array.isArray(value) && Number.isFinite(value[0]) && Number.isFinite(value[1]);

export class BaseMap {
  earth = null; // only once there is something to draw
  zones = []; // each with the two corners of its `box`
  #tiles = null;
  #host = undefined; // of the tiles, when the page was loaded
  #images = new Map();
  #lines = [];
  #marks = [];
  #source = "";

  constructor(onChange) {
    this.onChange = onChange;
  }

  get hasTiles() {
    return Boolean(this.earth && this.#tiles);
  }

  isAlertZone = (name) => this.zones.some(({ id, action }) => id === name && action === "alert");

  async load(origin) {
    const source = await (await fetch("map")).text();
    const key = source + JSON.stringify(origin);
    if (key === this.#source) return;
    const { tiles, credit, overlays, zones } = JSON.parse(source);
    // The browser lets the page fetch images only from the host that was named when it loaded.
    const host = tiles && new URL(tiles).origin;
    if (this.#host !== undefined && host && host !== this.#host) location.reload();
    if (this.#host === undefined) this.#host = host;
    this.zones = zones.map((zone) => ({ ...zone, box: boxOf(zone.polygons_m.flat(2)) }));
    [this.#source, this.#tiles, this.#lines, this.#marks] = [key, tiles, [], []];
    this.#images.clear();
    this.earth = origin && (tiles || overlays.length || zones.length) ? new Earth(origin) : null;
    fill("credit", [credit]).hidden = !(tiles && credit);
    for (const overlay of this.earth ? overlays : []) this.#add(overlay);
    this.onChange();
  }

  #add(thing, name) {
    if (!thing || typeof thing !== "object") return;
    name = thing.properties?.name ?? name;
    for (const part of [thing.features, thing.geometries, [thing.geometry]].filter(Array.isArray).flat()) this.#add(part, name);
    const walk = (part) => {
      if (isPlace(part)) this.#marks.push({ at: this.earth.toPlan(part), name });
      else if (Array.isArray(part) && part.every(isPlace) && thing.type !== "MultiPoint") this.#addLine(part);
      else if (Array.isArray(part)) part.forEach(walk);
    };
    walk(thing.coordinates);
  }

  #addLine(places) {
    this.#lines.push(places.flatMap((to, k) => {
      const from = places[k - 1] ?? to;
      const steps = Math.min(Math.ceil(Math.hypot(to[0] - from[0], to[1] - from[1]) / LONGEST_STEP_DEG), 500) || 1;
      return Array.from({ length: steps }, (_, n) => this.earth.toPlan([0, 1].map((i) => from[i] + ((n + 1) / steps) * (to[i] - from[i]))));
    }));
  }

  // Returns the labels of the overlays' points.
  draw(context, view, colours) {
    const missing = this.hasTiles ? this.#drawTiles(context, view, colours) : 0;
    fill("map-fault", [missing ? "Some of the map's tiles cannot be loaded; trying again." : ""]);
    if (!this.earth) return [];
    Object.assign(context, { strokeStyle: colours.muted, fillStyle: colours.muted, globalAlpha: 0.9, lineWidth: 1.2 });
    context.beginPath();
    for (const line of this.#lines) line.forEach((point, k) => context[k ? "lineTo" : "moveTo"](...view.toScreen(point)));
    context.stroke();
    const marks = this.#marks.map(({ at, name }) => ({ at: view.toScreen(at), colour: colours.muted, isMinor: true, lines: [String(name ?? "").slice(0, 32)] }));
    for (const { at: [x, y] } of marks) context.fillRect(x - 2, y - 2, 4, 4);
    return marks.filter(({ lines }) => lines[0]);
  }

  // Returns how many have failed, and have no coarser one to stand in.
  #drawTiles(context, view, colours) {
    const { area, centre, metresPerPixel: [scale] } = view;
    const middle = this.earth.place(centre);
    const wanted = Math.log2((EQUATOR_M * Math.cos((middle[1] * Math.PI) / 180)) / (TILE_PX * scale));
    const zoom = Math.min(Math.max(Math.round(wanted), 0), MOST_ZOOM);
    const count = 2 ** zoom;
    const rim = [-1, 0, 1].flatMap((u) => [-1, 0, 1].map((v) => {
      const [longitude, latitude] = this.earth.place([centre[0] + (u * area.width * scale) / 2, centre[1] + (v * area.height * scale) / 2]);
      return toTile([middle[0] + ((longitude - middle[0] + 540) % 360) - 180, Math.min(Math.max(latitude, -85), 85)], count);
    }));
    const [left, top, right, bottom] = [Math.min, Math.max].flatMap((pick) => [0, 1].map((i) => Math.floor(pick(...rim.map((at) => at[i])))));
    if (zoom < 4 || (right - left + 1) * (bottom - top + 1) > MOST_TILES * 2) return 0;
    let missing = 0;
    for (let x = left; x <= right; x++) {
      for (let y = top; y <= bottom; y++) {
        const part = this.#partFor(zoom, ((x % count) + count) % count, y);
        if (part) this.#drawTile(context, view, part, x, y, count);
        missing += part === null;
      }
    }
    // A veil, so that the plots stand out on any map. Most maps are light.
    Object.assign(context, { fillStyle: colours.panel, globalAlpha: colours.isDark ? 0.78 : 0.55 });
    context.fillRect(area.left, area.top, area.width, area.height);
    return missing;
  }

  // The square of an image that shows a tile. It is undefined while one loads, and null if all have failed.
  #partFor(zoom, x, y) {
    for (let up = 0; up <= Math.min(MOST_LEVELS_UP, zoom); up++) {
      const tile = this.#tile(zoom - up, x >> up, y >> up);
      if (tile.image) {
        const size = tile.image.naturalWidth / 2 ** up;
        return { image: tile.image, size, left: (x % 2 ** up) * size, top: (y % 2 ** up) * size };
      }
      if (!tile.failures) return undefined;
    }
    return null;
  }

  #drawTile(context, view, { image, size, left, top }, x, y, count) {
    const at = (i, j) => view.toScreen(this.earth.toPlan(ofTile(x + i / CELLS, y + j / CELLS, count)));
    const side = size / CELLS;
    for (let i = 0; i < CELLS; i++) {
      for (let j = 0; j < CELLS; j++) {
        const [corner, across, down] = [at(i, j), at(i + 1, j), at(i, j + 1)];
        context.save();
        context.transform(across[0] - corner[0], across[1] - corner[1], down[0] - corner[0], down[1] - corner[1], ...corner);
        // Each part overlaps the next a little, or seams would show.
        const [width, height] = [i, j].map((k) => (k < CELLS - 1 ? 1.02 : 1));
        context.drawImage(image, left + i * side, top + j * side, width * side, height * side, 0, 0, Math.max(width, 1.008), Math.max(height, 1.008));
        context.restore();
      }
    }
  }

  // One that has failed is tried again, after twice as long each time.
  #tile(z, x, y) {
    const address = this.#tiles.replace(/\{([zxyr])\}/g, (_, name) => ({ z, x, y, r: devicePixelRatio > 1 ? "@2x" : "" })[name]);
    const tile = this.#images.get(address) ?? { image: null, failures: 0, dueAt: 0 };
    if (performance.now() >= tile.dueAt) {
      tile.dueAt = Infinity;
      const image = new Image();
      image.onload = () => {
        tile.image = image;
        this.onChange();
      };
      image.onerror = () => {
        tile.dueAt = performance.now() + Math.min(FIRST_RETRY_MS * 2 ** tile.failures++, LONGEST_RETRY_MS);
        this.onChange();
      };
      image.src = address;
    }
    this.#images.delete(address);
    this.#images.set(address, tile);
    if (this.#images.size > KEPT_TILES) this.#images.delete(this.#images.keys().next().value);
    return tile;
  }
}
