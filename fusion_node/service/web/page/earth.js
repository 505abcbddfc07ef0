// Between WGS84 and the plan, whose points are the east and north of the ground at the origin's height.

const A = 6378137;
const E2 = 0.00669437999014;
const RAD = Math.PI / 180;

function toEarth(latitude, longitude, height) {
  const [sin, cos] = [Math.sin(latitude), Math.cos(latitude)];
  const normal = A / Math.sqrt(1 - E2 * sin * sin);
  return [(normal + height) * cos * Math.cos(longitude), (normal + height) * cos * Math.sin(longitude), (normal * (1 - E2) + height) * sin];
}

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const groundUp = (east, north) => Math.sqrt(Math.max(A * A - east * east - north * north, 0)) - A;

// East, north and up at a place, on the Earth's axes.
function axesAt(latitude, longitude) {
  const [sin, cos, east] = [Math.sin(latitude), Math.cos(latitude), [-Math.sin(longitude), Math.cos(longitude), 0]];
  return [east, [-sin * east[1], sin * east[0], cos], [cos * east[1], -cos * east[0], sin]];
}

export class Earth {
  constructor({ latitude_deg, longitude_deg, height_m }) {
    const [latitude, longitude] = [latitude_deg * RAD, longitude_deg * RAD];
    this.height = height_m;
    this.centre = toEarth(latitude, longitude, height_m);
    this.axes = axesAt(latitude, longitude);
  }

  // From a longitude and a latitude. The far side of the Earth is pushed out of the way.
  toPlan([longitude, latitude]) {
    const offset = toEarth(latitude * RAD, longitude * RAD, this.height).map((value, i) => value - this.centre[i]);
    const [east, north, up] = this.axes.map((axis) => dot(axis, offset));
    const stretch = up > -A ? 1 : -up / (Math.hypot(east, north) + 1);
    return [east * stretch, north * stretch];
  }

  // The longitude and latitude of a local position. With no height it is taken to lie on the ground.
  place([east, north, up = groundUp(east, north)]) {
    const [x, y, z] = this.centre.map((value, i) => value + east * this.axes[0][i] + north * this.axes[1][i] + up * this.axes[2][i]);
    const across = Math.hypot(x, y);
    let latitude = Math.atan2(z, across * (1 - E2));
    for (let k = 0; k < 3; k++) {
      const sin = Math.sin(latitude);
      latitude = Math.atan2(z + (E2 * A * sin) / Math.sqrt(1 - E2 * sin * sin), across);
    }
    return [Math.atan2(y, x) / RAD, latitude / RAD];
  }

  // Far from the origin, "up" leans, and a high target is not over its own east and north.
  beneath = (position_m) => this.toPlan(this.place(position_m));
}

// The east, north and up of a local position, on the origin's axes. With no origin the world is flat.
export function ownAxes(position_m, origin) {
  if (!origin) return [[1, 0, 0], [0, 1, 0], [0, 0, 1]];
  const earth = new Earth(origin);
  const [longitude, latitude] = earth.place(position_m);
  return axesAt(latitude * RAD, longitude * RAD).map((own) => earth.axes.map((axis) => dot(own, axis)));
}

export const ownVelocity = ({ position_m, velocity_mps }, origin) => ownAxes(position_m, origin).map((axis) => dot(axis, velocity_mps));

export const ownSigmas = ({ position_m, covariance_m2 }, origin) =>
  ownAxes(position_m, origin).map((axis) => Math.sqrt(dot(axis, covariance_m2.map((row) => dot(row, axis)))));

// How far one point is to the true east and north of another. A point with no height is on the ground.
export function eastAndNorth(from, to, origin) {
  const [start, end] = [from, to].map(([east, north, up = groundUp(east, north)]) => [east, north, up]);
  const offset = end.map((value, i) => value - start[i]);
  return ownAxes(start, origin).slice(0, 2).map((axis) => dot(axis, offset));
}
