// Puts the page together.

const WORLD_ZOOM = 2; // until there is something to look at
const NEAREST_STRAY = 0.5 / 360; // of the world's width, so that the first van out of a full depot is none
const { tiles, ttl_s } = JSON.parse(byId("content").textContent);
const service = new Service(), clock = new Clock(), link = new Link(followLink);
const map = L.map("map", { attributionControl: false, preferCanvas: true, zoomAnimation: false, zoomSnap: 0.25, maxZoom: 19 })
  .setView([20, 0], WORLD_ZOOM);
const streets = new Streets(map, tiles, (isOn) => remembered.set("streets", isOn ? "on" : "off"));
const fleet = new Fleet(service, clock, ttl_s * 1000), vehicles = new VehicleLayer(fleet).addTo(map);
const list = new VehicleList(fleet, link, (id) => choose(id, { view: "vehicle" }));
const journey = new Journey(map, service, clock, fleet, (day) => link.set({ day }));
const fences = new Fences(map, service, {
  onClick: (id, { latlng, containerPoint }) => editor.isBusy || vehicles.near(containerPoint) || fences.tell(id, latlng, () => edit(id)),
  onChoose: (id) => edit(id, { fits: true }),
  onNames: () => feed.draw(),
});
const editor = new FenceEditor(map, service, fences, { onOpen: showDetail, onClose: showDetail, say });
const feed = new EventFeed(clock, link, {
  fenceNameOf: (id) => fences.nameOf(id),
  isShown: (id) => list.hasLabels(fleet.vehicles.get(id)?.fix ?? {}),
  onChoose: ({ vehicle_id, time }) => choose(vehicle_id, { view: "vehicle", day: DAY_FORMAT.format(Date.parse(time)) }),
});
let hasView = false, hasFleet = false, scale, hintTimer, cameFrom;

// The panel has the fence that is being changed, or else the chosen vehicle.
function showDetail() {
  const isOpen = Boolean(editor.feature) || journey.vehicleId !== undefined, { activeElement } = document;
  if (isOpen && !byId("detail").contains(activeElement)) cameFrom = activeElement;
  byId("fence-form").hidden = !editor.feature;
  byId("journey").hidden = Boolean(editor.feature) || journey.vehicleId === undefined;
  document.body.classList.toggle("detailed", isOpen);
  map.invalidateSize({ pan: false });
  // The focus must not be left on what is no longer shown.
  if (activeElement === document.body || activeElement.offsetParent === null) (isOpen ? byId("chosen") : cameFrom)?.focus({ preventScroll: true });
}

function choose(id, options) {
  editor.close();
  link.set({ vehicle: id, day: "" }, { isStep: id !== journey.vehicleId });
  showVehicle(id, options);
}

function showVehicle(id, { day, view } = {}) {
  fleet.choose((journey.vehicleId = id));
  list.rows.mark(id);
  showDetail();
  if (id === undefined) return journey.close();
  hasView ||= Boolean(view);
  journey.open(id, { day, view }).then(() => (hasView &&= map.getZoom() !== WORLD_ZOOM));
}

function edit(id, { fits = false } = {}) {
  const { feature, layer } = fences.shown.get(id) ?? {};
  if (!feature) return;
  editor.open(feature);
  if (fits) map.fitBounds(layer.getBounds(), { padding: [60, 60], maxZoom: 17, animate: false });
}

function followLink() {
  const [id, day] = [link.get("vehicle") || undefined, isDay(link.get("day")) ? link.get("day") : undefined];
  const [lat, lon, zoom] = link.get("at").split(",").map(parseFloat), hasPlace = [lat, lon, zoom].every(isKnown) && Math.abs(lat) <= 90;
  list.follow(link);
  feed.follow(link);
  showTab(["fences", "events"].includes(link.get("tab")) ? link.get("tab") : "vehicles");
  if (id !== journey.vehicleId || day !== journey.day) showVehicle(id, { day, view: hasPlace ? undefined : day ? "day" : "vehicle" });
  if (hasPlace) map.setView([lat, lon], zoom, { animate: false });
  hasView ||= hasPlace;
}

function showTab(name) {
  document.body.dataset.tab = name;
  for (const tab of byId("tabs").children) tab.ariaPressed = String(tab.value === name);
}

function fitFleet(among) {
  const points = among.map(({ fix }) => [fix.lat, fix.lon]);
  if (points.length) map.fitBounds(points, { padding: [50, 50], maxZoom: 15, animate: false });
  hasView ||= points.length > 0;
}

// A stray is over five times as far from the fleet's middle as 95% of it are.
function withoutStrays(among) {
  const quantile = (share, of) => Float64Array.from(among, of).sort()[Math.floor(share * among.length)];
  const [x, y] = [0, 1].map((axis) => quantile(0.5, ({ to }) => to[axis]));
  const away = ({ to }) => Math.hypot(to[0] - x, to[1] - y), reach = Math.max(NEAREST_STRAY, 5 * quantile(0.95, away));
  return among.filter((vehicle) => away(vehicle) <= reach);
}

function say(text, forMs) {
  clearTimeout(hintTimer);
  Object.assign(byId("hint"), { textContent: text, hidden: !text });
  if (forMs) hintTimer = setTimeout(() => say(""), forMs);
}

function showUnits(name) {
  shownUnits.use(name);
  byId("units").value = shownUnits.name;
  scale?.remove();
  scale = L.control.scale({ metric: shownUnits.name === "km", imperial: shownUnits.name === "mi" }).addTo(map);
  if (journey.day) journey.draw();
  editor.showFigures();
  fences.list();
  showFleet();
}

// Not for each frame of fixes, since it goes through the whole fleet.
function showFleet() {
  fleet.age();
  list.update();
  feed.draw();
  journey.showNow();
  byId("connect").hidden = !hasFleet || fleet.vehicles.size > 0;
  if (hasView || !hasFleet) return;
  // A van that was sold abroad long ago, or has a wild fix, is not what the first view is for.
  const shown = list.byName.filter(({ isShown }) => isShown), online = shown.filter(({ state }) => state !== "offline");
  fitFleet(withoutStrays(online.length ? online : shown));
}

// Not with the page's own key, which may do more than a phone should, and would be on show.
byId("osmand-url").textContent = `${new URL("api/ingest/osmand", location.href)}?key=YOUR_KEY`;
byId("owntracks-url").textContent = new URL("api/ingest/owntracks", location.href);
byId("loopback").hidden = !/^(localhost|127\.[\d.]+|\[::1\]|0\.0\.0\.0)$/.test(location.hostname);

const hover = L.tooltip({ direction: "top", offset: [0, -10] });
map.on("mousemove", ({ containerPoint, latlng }) => {
  const vehicle = !editor.isBusy && vehicles.near(containerPoint);
  if (vehicle) hover.setLatLng(latlng).setContent(tooltip(vehicle.id, fleet.describe(vehicle))).addTo(map);
  else hover.remove();
});
map.on("mouseout", () => hover.remove());
map.on("click", ({ containerPoint, latlng }) => {
  const vehicle = !editor.isBusy && vehicles.near(containerPoint);
  hover.remove();
  if (!vehicle) return;
  choose(vehicle.id);
  map.panInside(latlng, { padding: [30, 30], animate: false }); // the panel may have opened over it
});
map.on("moveend", () => {
  const { lat, lng } = map.getCenter();
  if (map.getZoom() !== WORLD_ZOOM) link.set({ at: `${lat.toFixed(5)},${lng.toFixed(5)},${map.getZoom()}` });
});
new ResizeObserver(() => map.invalidateSize({ pan: false })).observe(byId("map"));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => [fences.paint(), journey.draw(), vehicles.redraw()]);

byId("fit").onclick = () => fitFleet(list.byName.filter(({ isShown }) => isShown));
byId("copy-link").onclick = async () => say(await link.copy(), 4000);
byId("close-journey").onclick = () => choose(undefined);
byId("units").onchange = ({ target }) => {
  remembered.set("units", target.value);
  showUnits(target.value);
};
addEventListener("storage", () => showUnits(remembered.get("units")));
for (const tab of byId("tabs").children) {
  tab.onclick = () => {
    showTab(tab.value);
    link.set({ tab: tab.value === "vehicles" ? "" : tab.value });
  };
}
addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (byId("sign-in").open || event.ctrlKey || event.metaKey) return;
  if (key === "Escape" && editor.isBusy) editor.close();
  else if (key === "Escape" && journey.vehicleId !== undefined && !(target.type === "search" && target.value)) choose(undefined);
  else if (key === "/" && !target.matches("input:not([type=range])")) {
    byId("tabs").firstElementChild.click();
    if (byId("find").offsetParent === null) choose(undefined);
    byId("find").elements.q.select();
    byId("find").elements.q.focus();
    event.preventDefault();
  }
});

followLink();
showUnits(remembered.get("units"));
// A tile server that the operator named is there to be used. OpenStreetMap waits to be asked.
streets.show((remembered.get("streets") ?? (tiles.is_openstreetmap ? "off" : "on")) === "on");
followFleet(service, {
  now: () => fleet.now(),
  onFixes(fixes) {
    fleet.takeFixes(fixes.filter((fix) => !fix.retracted));
    fleet.retract(fixes.filter((fix) => fix.retracted));
  },
  onRoll(positions, asked, time) {
    // The answer's age says nothing of the clocks.
    fleet.clockAheadMs = Math.abs(time - Date.now()) > OLDEST_ROLL_MS ? time - Date.now() : 0;
    fleet.takeStored(positions, asked);
  },
  onWholeRoll(ids, asked) {
    fleet.keepOnly((vehicle) => ids.has(vehicle.id) || fleet.isFresh(vehicle, asked) || vehicle.id === journey.vehicleId);
    // It may be only in the history, or be gone.
    if (fleet.vehicles.has(journey.vehicleId) && !ids.has(journey.vehicleId)) fleet.lookUp(journey.vehicleId).catch(() => {});
    hasFleet = true;
    showFleet();
  },
  onStoredEvents: (table, events, since) => feed.addStored(table, events, since),
  onEvents(events) {
    feed.add(events);
    for (const { vehicle_id, status, time, retracted } of events) if (status && !retracted) fleet.setStatus(vehicle_id, status, Date.parse(time));
  },
});
every(10_000, () => fences.load());
every(500, async () => showFleet());
every(500, () => journey.refresh());
every(500, () => list.findParked());
