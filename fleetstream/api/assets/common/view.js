// What the page shows is in its link, and the choice of units is the browser's.

// Calls `show` with the view now, and whenever the link or the units change.
class View {
  constructor(show) {
    const linked = new URLSearchParams(location.hash.slice(1));
    this.service = new Service(); // which takes the key out of the link
    linked.delete("key");
    history.replaceState(null, "", linkOf(linked));
    this.show = () => show(this.read());
    addEventListener("hashchange", this.show);
    byId("units").value = inMiles() ? "mi" : "km";
    byId("units").onchange = ({ target }) => {
      localStorage.setItem(UNITS_KEY, target.value);
      this.show();
    };
    queueMicrotask(this.show);
  }

  read() {
    return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  }

  // An empty value is left out.
  link(changes) {
    return linkOf(new URLSearchParams(Object.entries({ ...this.read(), ...changes }).filter(([, value]) => value)));
  }

  go(changes, { replace = false } = {}) {
    history[replace ? "replaceState" : "pushState"](null, "", this.link(changes));
    this.show();
  }
}

const UNITS_KEY = "fleetstream.units";
const inMiles = () => localStorage.getItem(UNITS_KEY) === "mi";
const linkOf = (members) => `${location.pathname}#${members}`;
const mapLink = (vehicle, day) => `./#vehicle=${encodeURIComponent(vehicle)}&day=${day}`;

// Replaces an element's children. The keyboard stays on the one with the same `data-key`.
function refill(element, ...children) {
  const key = element.contains(document.activeElement) && document.activeElement.dataset.key;
  element.replaceChildren(...children);
  if (key) element.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });
}
