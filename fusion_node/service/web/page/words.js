// What each kind of network calls things.

const WORDS = {
  active: { dwells: "dwells", echo: "echo", source: "▲ transmitter", unsolved: "detections were rejected as false alarms" },
  passive: { dwells: "frames", echo: "echo", source: "▲ illuminator", unsolved: "sets of echoes were rejected as false alarms" },
  tdoa: { dwells: "emissions", echo: "arrival", source: "", unsolved: "emissions could not be located" },
  mixed: { dwells: "looks", echo: "detection", source: "▲ transmitter", unsolved: "detections gave no estimate" },
};

export const wordsOf = (status) => WORDS[status?.kind ?? "active"];

export const isAtSensor = (point, sensors) => sensors.some(({ position_m }) => position_m.every((value, i) => Math.abs(value - point[i]) < 1e-3));

// The key to the marks of those sensors that the network has.
export function keyOf(status, sensors, centre) {
  const transmitter = wordsOf(status).source || "▲ beacon";
  const marks = { radar: "▲ radar", transmitter, receiver: "■ receiver", finder: "✦ direction finder" };
  const present = Object.keys(marks).filter((role) => sensors.some((sensor) => sensor.role === role));
  const extras = [present.includes("finder") && "╱ bearing", sensors.some(({ range_max_m }) => range_max_m) && "╌ cover"];
  if (!isAtSensor(centre, sensors)) extras.push("+ centre of ranges");
  return [...present.map((role) => marks[role]), ...extras.filter(Boolean)].join(" \u2002 ");
}
