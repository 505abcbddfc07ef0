// What the user has chosen to see, and the controls for that.

import { heightOf } from "./shapes.js";
import { store, stored } from "./storage.js";
import { nameOf, units } from "./text.js";

const byId = (id) => document.getElementById(id);

// For a button or a checkbox. A choice that is kept outlasts the page. Returns a function that sets it.
export function toggle(id, apply, onChange, isKept = false) {
  const control = byId(id);
  const isOn = () => control.checked ?? control.ariaPressed === "true";
  const set = (value) => {
    control["checked" in control ? "checked" : "ariaPressed"] = value;
    apply(value);
  };
  control.addEventListener("click", () => {
    set("checked" in control ? isOn() : !isOn());
    if (isKept) store(id, isOn());
    onChange();
  });
  set(isKept ? stored(id, isOn()) : isOn());
  return set;
}

// Neither the search nor the filter on height hides a track that is in an alert zone or has an open alert.
export class Filter {
  constructor(onChange) {
    for (const id of ["search", "lowest", "highest"]) byId(id).addEventListener("input", onChange);
  }

  isAtHeight(thing, origin) {
    const height = heightOf(thing, origin) / units.height[0];
    return !(height < byId("lowest").valueAsNumber || height > byId("highest").valueAsNumber);
  }

  isSought(track) {
    const sought = byId("search").value.trim().toLowerCase();
    return [track.emitter ?? "", nameOf({ track: track.track })].some((name) => name.toLowerCase().includes(sought));
  }

  get isSearching() {
    return byId("search").value.trim() !== "";
  }
}
