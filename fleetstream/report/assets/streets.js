// The button that puts tiles under a map. None is fetched while it is off.

const NO_STREETS_FOR_A_FILE = "OpenStreetMap gives its tiles only to pages that have a web address, and this one was opened as a file. "
  + "Run “python -m http.server --bind 127.0.0.1” in its folder and open http://127.0.0.1:8000/report.html, or replay with api.tile_url.";

class Streets {
  constructor(map, { url, credit, is_openstreetmap }, onChoose = () => {}) {
    const outward = (href, text) => html("a", { href, target: "_blank", rel: "noopener" }, text);
    const credits = !is_openstreetmap ? [credit] : [
      "© ", outward("https://www.openstreetmap.org/copyright", "OpenStreetMap"), " contributors · ",
      outward("https://www.openstreetmap.org/fixthemap", "Fix the map"),
    ];
    this.map = map;
    // Its usage policy asks for a Referer, which a file cannot send.
    this.isRefused = is_openstreetmap && location.protocol === "file:";
    this.credit = L.control.attribution({ prefix: html("span", {}, ...credits).innerHTML });
    // The policy is set here since a proxy's header may forbid the Referer. Only views that are rested on are fetched.
    this.tiles = L.tileLayer(url, { maxZoom: 19, referrerPolicy: "strict-origin", updateWhenIdle: true, updateWhenZooming: false })
      .on("loading", () => (this.hasFailed = this.hasLoaded = false))
      .on("tileload", () => (this.hasLoaded = true))
      .on("tileerror", () => (this.hasFailed = true))
      .on("load", () => this.say(this.isOn && this.hasFailed && !this.hasLoaded ? "The tile server gives no streets for this view." : ""));
    byId("streets").title = `Fetches tiles from ${is_openstreetmap ? "OpenStreetMap" : "the tile server"}, which learns where you look`;
    byId("streets").onclick = () => {
      if (this.isRefused) return this.say(byId("streets-note").hidden ? NO_STREETS_FOR_A_FILE : "");
      this.show(!this.isOn);
      onChoose(this.isOn);
    };
  }

  show(isOn) {
    this.isOn = isOn;
    byId("streets").ariaPressed = String(isOn);
    for (const part of [this.tiles, this.credit]) isOn ? part.addTo(this.map) : part.remove();
    this.say("");
  }

  say(text) {
    Object.assign(byId("streets-note"), { textContent: text, hidden: !text });
  }
}
