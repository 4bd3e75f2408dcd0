// Reshaping a fence by its handles, with a pointer or the arrow keys.

const MOST_CORNER_HANDLES = 200;
const SHORTEST_SPLIT_EDGE_PX = 40; // on a shorter one, a finger could not tell the small dot from a corner
const NUDGES = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function handle(map, at, label, { kind = "", onMove, onRest = () => {}, onAdd, onRemove }) {
  const icon = L.divIcon({ className: `handle ${kind}`, iconSize: [26, 26] });
  const marker = L.marker(at, { icon, draggable: true, title: label, zIndexOffset: kind ? 0 : 1000 });
  const keydown = ({ originalEvent: event }) => {
    const nudge = NUDGES[event.key], act = { Enter: onAdd, Delete: onRemove, Backspace: onRemove }[event.key];
    if (!nudge && !act) return;
    L.DomEvent.stop(event);
    if (act) return act();
    marker.setLatLng(map.unproject(map.project(marker.getLatLng()).add(L.point(nudge).multiplyBy(event.shiftKey ? 25 : 5))));
    onMove(marker.getLatLng());
    onRest();
  };
  return marker.on({
    keydown, drag: () => onMove(marker.getLatLng()), dragend: onRest, click: () => onAdd?.(), dblclick: () => onRemove?.(),
  });
}

// The longitude of the same place, in the copy of the world that is nearest to `near`.
const turnsTo = (lon, near) => 360 * Math.round((near - lon) / 360);

class CircleHandles {
  hint = "Drag the centre or the edge.";

  constructor(map, { geometry: { coordinates: [lon, lat] }, properties: { radius } }, near, onResize) {
    this.map = map;
    this.shape = L.circle([lat, lon + turnsTo(lon, near ?? lon)], { ...sketchStyle(), radius }).addTo(map);
    const move = (to) => this.shape.setLatLng(to) && this.placeEdge();
    const resize = (to) => onResize(this.shape.setRadius(Math.max(1, Math.round(to.distanceTo(this.shape.getLatLng())))).getRadius());
    this.edge = handle(map, [lat, lon], "Edge", { onMove: resize });
    this.handles = L.layerGroup([handle(map, this.shape.getLatLng(), "Centre", { onMove: move }), this.edge]).addTo(map);
    this.placeEdge();
  }

  placeEdge() {
    this.edge.setLatLng([this.shape.getLatLng().lat, this.shape.getBounds().getEast()]);
  }

  resize(radius) {
    this.shape.setRadius(radius);
    this.placeEdge();
  }

  geometry() {
    return { type: "Point", coordinates: corner(this.shape.getLatLng()) };
  }

  remove() {
    for (const layer of [this.shape, this.handles]) layer.remove();
  }
}

class PolygonHandles {
  constructor(map, { geometry }, near, onHint) {
    const polygons = geometry.type === "Polygon" ? [geometry.coordinates] : geometry.coordinates;
    const place = ([lon, lat]) => L.latLng(lat, lon + turnsTo(lon, near ?? lon));
    Object.assign(this, { map, onHint, type: geometry.type });
    this.polygons = polygons.map((rings) => rings.map((ring) => ring.slice(0, -1).map(place)));
    this.shape = L.polygon(this.polygons, sketchStyle()).addTo(map);
    this.handles = L.layerGroup().addTo(map);
    // A handle that has the focus is about to be used, and the map may only have moved to show it.
    this.onView = () => document.activeElement.matches(".handle:focus-visible") || this.place();
    map.on("moveend", this.onView);
    this.place();
  }

  // `focused` is the corner whose handle then has the focus.
  place(focused) {
    const view = this.map.getBounds(), rings = this.polygons.flat(), isSmall = sum(rings.map((ring) => ring.length)) <= MOST_CORNER_HANDLES;
    const corners = rings.flatMap((ring) => ring.flatMap((point, at) => (isSmall || view.contains(point) ? [[ring, at]] : [])));
    const areTooMany = corners.length > MOST_CORNER_HANDLES;
    this.hint = areTooMany ? "Zoom in to move its corners." : "Drag a corner. A small dot adds one; zoom in for more dots. Double-click or Delete removes one.";
    this.onHint(this.hint);
    this.shape.setLatLngs(this.polygons);
    this.handles.clearLayers();
    for (const [ring, at] of areTooMany ? [] : corners) {
      const marker = this.cornerHandle(ring, at).addTo(this.handles);
      const edgePx = this.map.project(ring[at]).distanceTo(this.map.project(ring[(at + 1) % ring.length]));
      if (edgePx >= SHORTEST_SPLIT_EDGE_PX) this.middleHandle(ring, at).addTo(this.handles);
      if (ring[at] === focused) marker.getElement().focus({ preventScroll: true });
    }
  }

  cornerHandle(ring, at) {
    const onMove = (to) => {
      ring[at] = to;
      this.shape.setLatLngs(this.polygons);
    };
    const onRemove = () => ring.length > 3 && ring.splice(at, 1) && this.place(ring.at(at - 1));
    return handle(this.map, ring[at], `Corner ${at + 1}`, { onMove, onRemove, onRest: () => this.place(ring[at]) });
  }

  middleHandle(ring, at) {
    const middle = L.latLngBounds(ring[at], ring[(at + 1) % ring.length]).getCenter(), count = ring.length;
    const onMove = (to) => {
      ring.splice(at + 1, ring.length - count, to);
      this.shape.setLatLngs(this.polygons);
    };
    const onRest = () => this.place(ring[at + 1]);
    const onAdd = () => {
      onMove(middle);
      onRest();
    };
    return handle(this.map, middle, `Add a corner after ${at + 1}`, { kind: "middle", onMove, onRest, onAdd });
  }

  geometry() {
    const polygons = this.polygons.map((rings) => rings.map((ring) => [...ring, ring[0]].map(corner)));
    return { type: this.type, coordinates: this.type === "Polygon" ? polygons[0] : polygons };
  }

  remove() {
    this.map.off("moveend", this.onView);
    for (const layer of [this.shape, this.handles]) layer.remove();
  }
}
