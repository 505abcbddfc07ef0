// What each kind of network calls things.

const WORDS = {
  active: { dwells: "dwells", echo: "echo", source: "▲ transmitter", unsolved: "detections were rejected as false alarms" },
  passive: { dwells: "frames", echo: "echo", source: "▲ illuminator", unsolved: "sets of echoes were rejected as false alarms" },
  tdoa: { dwells: "emissions", echo: "arrival", source: "", unsolved: "emissions could not be located" },
};

export const wordsOf = (status) => WORDS[status?.kind ?? "active"];
