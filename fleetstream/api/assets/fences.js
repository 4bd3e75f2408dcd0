// The fences on the map and in their list, and what each is called.

const MOST_FENCES_DRAWN = 5000;
const fenceStyle = () => ({ color: colour("fence"), weight: 1.2, opacity: 0.7, fillOpacity: 0.05 });
const UUID = /(::)?[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const isScheduled = (id) => id.startsWith("scheduler::");

// An id that a program made up says nothing to a person.
function fenceName(id, name) {
  if (name) return name;
  if (isScheduled(id)) return id.endsWith("::origin") ? "the booked origin" : "the booked destination";
  return id.replace(UUID, "") || "an unnamed fence";
}

const fenceScope = ({ vehicle_id, owner_id }) => `For ${vehicle_id ?? (owner_id ? `all vehicles of ${owner_id}` : "all vehicles")}`;

function fenceTerms({ dwell_s, speed_limit_kmh, ...whose }) {
  const terms = [dwell_s > 0 && `dwell ${duration(dwell_s)}`, speed_limit_kmh && `limit ${speed(speed_limit_kmh)}`];
  return [fenceScope(whose), ...terms].filter(Boolean).join(" · ");
}

class Fences {
  shown = new Map();
  names = new Map(); // of deleted ones too, since the feed still tells of them
  asked = 0;
  answered = 0;

  constructor(map, service, { onClick, onChoose, onNames }) {
    Object.assign(this, { map, service, onClick, onNames });
    const describe = ({ name, feature: { geometry, properties } }) =>
      ({ tint: "fence", title: name, figure: geometry.type === "Point" ? "circle" : "polygon", detail: fenceTerms(properties) });
    this.rows = new Rows(byId("fence-rows"), byId("find-fence"), { describe, onChoose });
    byId("find-fence").oninput = () => this.list({ fromTop: true });
  }

  async load() {
    const asked = ++this.asked;
    const { features, next } = await this.service.call("fences", { query: { limit: MOST_FENCES_DRAWN } });
    if (asked < this.answered) return;
    this.answered = asked;
    this.hasMore = next !== null;
    const texts = new Map(features.map((feature) => [feature.id, JSON.stringify(feature)]));
    for (const [id, { text, layer }] of this.shown) if (texts.get(id) !== text) this.shown.delete(id) && layer.remove();
    const fresh = features.filter(({ id }) => !this.shown.has(id));
    for (const feature of fresh) {
      const { id } = feature, name = fenceName(id, feature.properties.name), layer = this.layerOf(feature).addTo(this.map);
      this.shown.set(id, { id, name, feature, layer, text: texts.get(id), key: sortKey(name), words: searchable(name) });
      this.names.set(id, name);
    }
    this.list();
    if (!fresh.length) return;
    // Small fences go on top, where the pointer can reach them.
    const size = ({ layer }) => layer.getBounds().getNorth() - layer.getBounds().getSouth();
    for (const { layer } of [...this.shown.values()].sort((a, b) => size(b) - size(a))) layer.bringToFront();
    this.paint();
    this.onNames();
  }

  list(options) {
    const hasWords = finder(byId("find-fence").value), own = [...this.shown.values()].filter(({ id }) => !isScheduled(id));
    const matches = own.filter(({ words }) => hasWords(words)).sort((a, b) => compare(a.key, b.key));
    this.rows.show(matches, options);
    const all = (this.hasMore ? "the first " : "") + counted(own.length, "fence");
    setText(byId("fences-listed"), matches.length < own.length ? `${whole(matches.length)} of ${all}` : all);
  }

  nameOf(id) {
    if (this.hasMore && !this.names.has(id)) {
      this.names.set(id, fenceName(id));
      const keep = ({ properties }) => this.names.set(id, fenceName(id, properties.name)) && this.onNames();
      this.service.call(`fences/${encodeURIComponent(id)}`).then(keep, () => {});
    }
    return this.names.get(id) ?? fenceName(id);
  }

  // The one that is being changed is drawn by its handles.
  hide(id) {
    this.hidden = id;
    this.rows.mark(id);
    this.paint();
  }

  paint() {
    const style = fenceStyle();
    for (const { id, layer } of this.shown.values()) layer.setStyle({ ...style, stroke: id !== this.hidden, fill: id !== this.hidden });
  }

  layerOf({ id, geometry, properties }) {
    const pointToLayer = (_, centre) => L.circle(centre, { radius: properties.radius });
    return L.GeoJSON.geometryToLayer(geometry, { pointToLayer }).on("click", (event) => this.onClick(id, event));
  }

  tell(id, at, onEdit) {
    const { name, feature } = this.shown.get(id);
    const action = isScheduled(id) ? html("a", { href: "schedule" }, "See the schedule") : html("button", { click: onEdit }, "Edit fence");
    const content = html("div", { class: "ask" }, tooltip(name, fenceTerms(feature.properties)), action);
    // After the map has had the click, which closes any popup.
    setTimeout(() => L.popup().setLatLng(at).setContent(content).openOn(this.map));
  }
}
