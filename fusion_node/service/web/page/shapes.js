// Geometry for the views: projections, the beam's outline and error ellipses. It draws nothing.

const SIGMAS_95 = Math.sqrt(5.991); // χ² with two degrees of freedom
const EARTH_RADIUS_M = 6371e3;

export const radians = (degrees) => (degrees * Math.PI) / 180;
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

// What heights are shown above, with its own height above the ellipsoid.
export const datum = { isSeaLevel: false, height: 0 };

// The node's own figure is used where there is one.
export function heightOf({ position_m: [east, north, up], geodetic }, origin) {
  if (geodetic) return geodetic.height_m - datum.height;
  return origin ? Math.hypot(east, north, EARTH_RADIUS_M + origin.height_m + up) - EARTH_RADIUS_M - datum.height : up;
}

// `point` maps a thing with a position to the view; `axes` gives the view's two directions there.
export const PLAN = {
  point: ({ position_m }, { earth }) => (earth ? earth.beneath(position_m) : position_m.slice(0, 2)),
  axes: () => [[1, 0, 0], [0, 1, 0]],
};
export const HEIGHT = {
  point: (thing, { centre, origin }) =>
    [Math.hypot(thing.position_m[0] - centre[0], thing.position_m[1] - centre[1]), heightOf(thing, origin)],
  axes([east, north], { centre, origin }) {
    const bearing = Math.atan2(north - centre[1], east - centre[0]);
    const tilt = origin ? 1 / EARTH_RADIUS_M : 0;
    return [[Math.cos(bearing), Math.sin(bearing), 0], [tilt * east, tilt * north, 1]];
  },
};

// The point at a range, and at shares u and v of the beam's half widths.
export function inBeam(beam, start, range, u, v) {
  const [azimuth, elevation] = [radians(beam.azimuth_deg), radians(beam.elevation_deg)];
  const [east, north, level, up] = [Math.sin(azimuth), Math.cos(azimuth), Math.cos(elevation), Math.sin(elevation)];
  const axes = [[east * level, north * level, up], [-north, east, 0], [-east * up, -north * up, level]];
  const ray = [1, Math.tan(u * radians(beam.half_azimuth_deg)), Math.tan(v * radians(beam.half_elevation_deg))];
  const scale = range / Math.hypot(...ray);
  return { position_m: start.map((value, i) => value + scale * dot(ray, axes.map((axis) => axis[i]))) };
}

export function convexHull(points) {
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

// The 95% ellipse of a covariance round a point, on two axes.
export function ellipse([x, y], covariance, [u, v]) {
  const form = (a, b) => dot(a, covariance.map((row) => dot(row, b)));
  // A Cholesky factor of the 2×2 covariance carries the unit circle to the ellipse.
  const first = Math.sqrt(form(u, u));
  const shear = form(u, v) / first;
  const second = Math.sqrt(Math.max(form(v, v) - shear * shear, 0));
  return Array.from({ length: 48 }, (_, k) => {
    const [cos, sin] = [Math.cos, Math.sin].map((f) => SIGMAS_95 * f((k * Math.PI) / 24));
    return [x + first * cos, y + shear * cos + second * sin];
  });
}

// From blue at a share of 0 to red at 1.
export const heightColour = (share, isDark) => `oklch(${isDark ? 0.8 : 0.5} 0.16 ${260 - 235 * share})`;

// The least of 1, 2 and 5 times a power of ten that is no less than a value.
export function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 5, 10].find((factor) => factor * decade >= value);
}
