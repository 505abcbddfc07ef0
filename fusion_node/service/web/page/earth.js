// Between WGS84 and the plan, whose points are the east and north of the ground at the origin's height.

const A = 6378137;
const E2 = 0.00669437999014;
const RAD = Math.PI / 180;

function toEarth(latitude, longitude, height) {
  const [sin, cos] = [Math.sin(latitude), Math.cos(latitude)];
  const normal = A / Math.sqrt(1 - E2 * sin * sin);
  return [(normal + height) * cos * Math.cos(longitude), (normal + height) * cos * Math.sin(longitude), (normal * (1 - E2) + height) * sin];
}

export class Earth {
  constructor({ latitude_deg, longitude_deg, height_m }) {
    const [latitude, longitude] = [latitude_deg * RAD, longitude_deg * RAD];
    const [sin, cos, east] = [Math.sin(latitude), Math.cos(latitude), [-Math.sin(longitude), Math.cos(longitude), 0]];
    this.height = height_m;
    this.centre = toEarth(latitude, longitude, height_m);
    this.axes = [east, [-sin * east[1], sin * east[0], cos], [cos * east[1], -cos * east[0], sin]];
  }

  // From a longitude and a latitude. The far side of the Earth is pushed out of the way.
  toPlan([longitude, latitude]) {
    const offset = toEarth(latitude * RAD, longitude * RAD, this.height).map((value, i) => value - this.centre[i]);
    const [east, north, up] = this.axes.map((axis) => axis[0] * offset[0] + axis[1] * offset[1] + axis[2] * offset[2]);
    const stretch = up > -A ? 1 : -up / (Math.hypot(east, north) + 1);
    return [east * stretch, north * stretch];
  }

  // The longitude and latitude of a local position. With no height it is taken to lie on the ground.
  place([east, north, up = Math.sqrt(Math.max(A * A - east * east - north * north, 0)) - A]) {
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
