// The map: tracks, fences and the chosen vehicle's stops. It needs no network until streets are asked for.

class FleetMap {
  constructor(report, onChooseVehicle) {
    this.report = report;
    this.map = L.map("map", {
      attributionControl: false, preferCanvas: true, zoomAnimation: false,
      zoomSnap: 0.25, minZoom: 0, maxZoom: 19, scrollWheelZoom: false,
    }).setView([0, 0], 0);
    // The wheel scrolls the page until the map is asked for.
    this.map.on("focus mousedown", () => this.map.scrollWheelZoom.enable());
    this.map.on("blur mouseout", () => this.map.scrollWheelZoom.disable());
    L.control.scale({ imperial: false }).addTo(this.map);
    new Streets(this.map, report.tiles);
    this.tracks = new TrackLayer(report.fixes).addTo(this.map);
    this.map.on("click", ({ containerPoint }) => {
      const fix = this.tracks.fixNear(containerPoint);
      if (fix !== undefined) onChooseVehicle(report.fixes.vehicle[fix]);
    });
    this.fences = report.fences.rows.map(fenceLayer);
    // Small fences go on top, where the pointer can reach them.
    const size = (layer) => (layer instanceof L.Circle ? 0 : layer.getBounds().getNorth() - layer.getBounds().getSouth());
    for (const layer of [...this.fences].sort((a, b) => size(b) - size(a))) layer.addTo(this.map);
    this.stops = new StopLayer().addTo(this.map);
    const icon = L.divIcon({ className: "cursor", iconSize: [14, 14] });
    this.cursor = L.marker([0, 0], { icon, interactive: false, keyboard: false });
    this.paint();
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.paint());
    this.fitBulk();
  }

  paint() {
    const style = { color: colour("fence"), weight: 1.2, opacity: 0.7, fillOpacity: 0.05 };
    for (const layer of this.fences) layer.setStyle(style);
    this.stops.paint();
    this.tracks.redraw();
  }

  showVehicle(vehicle, clock) {
    const { fixes, stops } = this.report;
    this.tracks.highlight(rowsOf(fixes, vehicle));
    this.stops.show(stops, vehicle, clock);
  }

  showPlace(point) {
    this.fit([point, point]);
  }

  showTrip(vehicle, rows) {
    this.tracks.highlight(rowsOf(this.report.fixes, vehicle), rows);
    this.fitFixes(rows);
  }

  pointAt(fix) {
    const { lat, lon } = this.report.fixes;
    if (fix === undefined) this.cursor.remove();
    else this.cursor.setLatLng([lat[fix], lon[fix]]).addTo(this.map);
  }

  fitFleet() {
    this.fitFixes([0, this.report.fixes.length]);
  }

  // The first view leaves out the odd stray fix, which would shrink the fleet to a speck.
  fitBulk() {
    const { lat, lon, length } = this.report.fixes;
    if (!length) return;
    const stride = Math.ceil(length / 50_000);
    const [lats, lons] = [lat, lon].map((column) => column.filter((_, i) => i % stride === 0).sort());
    const strays = Math.floor(lats.length / 2000);
    this.fit([[lats[strays], lons[strays]], [lats.at(-1 - strays), lons.at(-1 - strays)]]);
  }

  fitFixes([from, to]) {
    if (from >= to) return;
    const [lat, lon] = [this.report.fixes.lat.subarray(from, to), this.report.fixes.lon.subarray(from, to)];
    this.fit([[least(lat), least(lon)], [most(lat), most(lon)]]);
  }

  fitFence(at) {
    this.fit(this.fences[at].getBounds());
    this.fences[at].openTooltip(this.fences[at].getBounds().getCenter());
  }

  fit(bounds) {
    for (const layer of this.fences) layer.closeTooltip();
    this.map.fitBounds(bounds, { padding: [30, 30], maxZoom: 17, animate: false });
  }
}

function fenceLayer({ id, geometry, radius_m, visits }) {
  const pointToLayer = (_, centre) => L.circle(centre, { radius: radius_m });
  const layer = L.GeoJSON.geometryToLayer(geometry, { pointToLayer });
  return layer.bindTooltip(() => tooltip(id, counted(visits, "visit")), { sticky: true });
}
