// A canvas with axes that pans and zooms. It knows nothing of radar.

import { roundUp } from "./shapes.js";
import { units } from "./text.js";

const MARGIN = { left: 58, right: 8, top: 6, bottom: 38 };
const CLICK_PX = 5;
const KEY_STEPS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export class View {
  centre = [0, 0];
  metresPerPixel = [1, 1];
  following = true; // fits the scene, until the user moves it
  #pointers = new Map();
  #dragged = 0;

  constructor(section, { labels, isMap, onChange, onMove, onClick }) {
    Object.assign(this, { labels, isMap, onChange, onMove, onClick });
    this.canvas = section.querySelector("canvas");
    this.context = this.canvas.getContext("2d");
    this.#listen(section);
    new ResizeObserver(onChange).observe(this.canvas);
  }

  get area() {
    const { left, right, top, bottom } = MARGIN;
    return { left, top, width: this.size[0] - left - right, height: this.size[1] - top - bottom };
  }

  // Whether distances are in the larger unit, on the axes and the rings alike.
  get isFar() {
    return 55 * this.metresPerPixel[0] > 500;
  }

  toScreen([x, y]) {
    const { left, top, width, height } = this.area;
    return [
      left + width / 2 + (x - this.centre[0]) / this.metresPerPixel[0],
      top + height / 2 - (y - this.centre[1]) / this.metresPerPixel[1],
    ];
  }

  fromScreen([x, y]) {
    const [u, v] = this.toScreen([0, 0]);
    return [(x - u) * this.metresPerPixel[0], (v - y) * this.metresPerPixel[1]];
  }

  // Draws the axes for a scene within these bounds, and then whatever `paint` draws inside them.
  draw(bounds, colours, paint) {
    const { canvas, context } = this;
    this.size = [canvas.clientWidth, canvas.clientHeight];
    const [width, height] = this.size.map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, ...this.size);
    if (this.area.width <= 0 || this.area.height <= 0) return;
    if (this.following) this.#fit(bounds);
    context.font = "12px system-ui, sans-serif";
    for (const axis of [0, 1]) this.#drawAxis(axis, colours);
    context.save();
    context.beginPath();
    context.rect(this.area.left, this.area.top, this.area.width, this.area.height);
    context.clip();
    paint(context);
    context.restore();
  }

  #fit({ low, high }) {
    const sides = [this.area.width, this.area.height];
    const spans = [0, 1].map((axis) => high[axis] - low[axis]);
    const least = Math.max(...spans, 1e-3) / (this.isMap ? 10 : 200);
    const scales = spans.map((span, axis) => (1.2 * Math.max(span, least)) / sides[axis]);
    this.centre = [0, 1].map((axis) => (low[axis] + high[axis]) / 2);
    this.metresPerPixel = this.isMap ? scales.map(() => Math.max(...scales)) : scales;
  }

  #drawAxis(axis, colours) {
    const { context, area } = this;
    const half = ((axis ? area.height : area.width) / 2) * this.metresPerPixel[axis];
    const least = (axis ? 32 : 60) * this.metresPerPixel[axis];
    const [unit, name] = this.isFar && (this.isMap || !axis) ? units.far : units.height;
    const step = unit * roundUp(least / unit);
    const digits = Math.max(0, -Math.floor(Math.log10(step / unit) + 1e-9));
    Object.assign(context, { strokeStyle: colours.line, fillStyle: colours.muted, lineWidth: 1 });
    Object.assign(context, { textAlign: axis ? "right" : "center", textBaseline: axis ? "middle" : "top" });
    context.beginPath();
    const first = Math.ceil((this.centre[axis] - half) / step);
    for (let k = 0; k < 200 && (first + k) * step <= this.centre[axis] + half; k++) {
      const value = (first + k) * step;
      const at = Math.round(this.toScreen([value, value])[axis]) + 0.5;
      context.moveTo(...(axis ? [area.left, at] : [at, area.top + (this.isMap ? area.height - 5 : 0)]));
      context.lineTo(...(axis ? [area.left + (this.isMap ? 5 : area.width), at] : [at, area.top + area.height]));
      const text = (value / unit).toFixed(digits).replace("-", "−");
      context.fillText(text, ...(axis ? [area.left - 6, at] : [at, area.top + area.height + 6]));
    }
    context.stroke();
    context.save();
    Object.assign(context, { textAlign: "center", textBaseline: "top" });
    context.translate(...(axis ? [0, area.top + area.height / 2] : [area.left + area.width / 2, this.size[1] - 15]));
    context.rotate(axis ? -Math.PI / 2 : 0);
    context.fillText(`${this.labels[axis]} (${name})`, 0, 0);
    context.restore();
  }

  centreOn(point) {
    [this.centre, this.following] = [point, false];
  }

  // By the user's own hand, which a zoom is not.
  #drag(dx, dy) {
    this.onMove();
    this.#pan(dx, dy);
  }

  #pan(dx, dy) {
    this.centre = [this.centre[0] - dx * this.metresPerPixel[0], this.centre[1] + dy * this.metresPerPixel[1]];
    this.following = false;
    this.onChange();
  }

  #zoom(factor, around = this.toScreen(this.centre)) {
    if (this.metresPerPixel.some((scale) => scale * factor < 1e-6 || scale * factor > 1e7)) return;
    const [x, y] = this.toScreen(this.centre);
    this.#pan(x - around[0], y - around[1]);
    this.metresPerPixel = this.metresPerPixel.map((scale) => scale * factor);
    this.#pan(around[0] - x, around[1] - y);
  }

  // Where the page scrolls, the browser takes over a finger that moves up or down.
  #scrolls(from, to, isTouch) {
    return isTouch && getComputedStyle(this.canvas).touchAction !== "none" && Math.abs(to[1] - from[1]) > Math.abs(to[0] - from[0]);
  }

  #move(id, to, isTouch) {
    const from = this.#pointers.get(id);
    if (!from) return;
    const other = [...this.#pointers].find(([key]) => key !== id)?.[1];
    const gap = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    this.#dragged += other ? CLICK_PX : gap(from, to);
    this.#pointers.set(id, to);
    if (other) this.#zoom((gap(from, other) + 1) / (gap(to, other) + 1), other);
    else if (this.#dragged > CLICK_PX && !this.#scrolls(from, to, isTouch)) this.#drag(to[0] - from[0], to[1] - from[1]);
  }

  #listen(section) {
    const on = (type, handler) => this.canvas.addEventListener(type, handler, { passive: false });
    const at = (event) => [event.offsetX, event.offsetY];
    on("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      if (!this.#pointers.size) this.#dragged = 0;
      this.#pointers.set(event.pointerId, at(event));
    });
    on("pointermove", (event) => this.#move(event.pointerId, at(event), event.pointerType === "touch"));
    on("pointercancel", (event) => this.#pointers.delete(event.pointerId));
    on("pointerup", (event) => {
      this.#pointers.delete(event.pointerId);
      if (this.#dragged <= CLICK_PX) this.onClick(at(event));
    });
    on("wheel", (event) => {
      event.preventDefault();
      this.#zoom(Math.exp(event.deltaY * (event.deltaMode ? 0.05 : 0.0015)), at(event));
    });
    on("keydown", (event) => {
      if (!(event.key in KEY_STEPS)) return;
      event.preventDefault();
      this.#drag(...KEY_STEPS[event.key].map((step) => 40 * step));
    });
    for (const button of section.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", () => this.#zoom(Number(button.dataset.zoom)));
    }
    section.querySelector("[data-fit]").addEventListener("click", () => {
      this.following = true;
      this.onMove();
      this.onChange();
    });
  }
}
