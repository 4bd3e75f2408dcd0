// The fleet on one canvas.

const MOST_AS_ARROWS = 1500, MOST_NAMED = 60;

class VehicleLayer extends L.Layer {
  canvas = html("canvas");
  inView = [];

  constructor(fleet) {
    super();
    this.fleet = fleet;
    fleet.onChange = () => this.redraw();
  }

  onAdd(map) {
    this.map = map;
    map.createPane("vehicles").append(this.canvas);
    map.getPane("vehicles").style.zIndex = 450; // over the tracks
    map.on("move resize", () => this.redraw());
  }

  // The vehicle drawn within reach of a finger from a point of the map's container.
  near(point) {
    let [nearest, best] = [undefined, 14 ** 2];
    for (const vehicle of this.inView) {
      const squared = (vehicle.x - point.x) ** 2 + (vehicle.y - point.y) ** 2;
      if (squared <= best) [nearest, best] = [vehicle, squared];
    }
    return nearest;
  }

  redraw() {
    this.frame ??= requestAnimationFrame((now) => {
      this.frame = undefined;
      this.draw(now);
      if (now < this.fleet.glideUntil) this.redraw();
    });
  }

  draw(now) {
    const { map, canvas } = this, size = map.getSize(), corner = map.containerPointToLayerPoint([0, 0]);
    const scale = map.options.crs.scale(map.getZoom()), origin = map.getPixelOrigin().add(corner);
    L.DomUtil.setPosition(canvas, corner);
    const [width, height] = [size.x, size.y].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height }).style.width = `${size.x}px`;
    const pen = canvas.getContext("2d");
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, size.x, size.y);

    const inView = { offline: [], unknown: [], stationary: [], idling: [], moving: [] };
    for (const vehicle of this.fleet.vehicles.values()) {
      if (!vehicle.isShown && vehicle.id !== this.fleet.chosen) continue;
      const [x, y] = placeAt(vehicle, now);
      vehicle.x = x * scale - origin.x;
      vehicle.y = y * scale - origin.y;
      if (vehicle.x > -9 && vehicle.y > -9 && vehicle.x < size.x + 9 && vehicle.y < size.y + 9) inView[vehicle.state].push(vehicle);
    }
    this.inView = [].concat(...Object.values(inView));
    const few = this.inView.length <= MOST_AS_ARROWS;
    if (few) drawTrails(pen, inView.moving, scale, origin);
    for (const [state, group] of Object.entries(inView)) {
      pen.fillStyle = colour(STATES[state]);
      if (few) drawVehicles(pen, group, state);
      else for (const { x, y } of group) pen.fillRect(x - 1.5, y - 1.5, 3, 3);
    }
    const chosen = this.fleet.vehicles.get(this.fleet.chosen);
    if (chosen) {
      Object.assign(pen, { strokeStyle: colour("ink"), fillStyle: colour("card"), lineWidth: 2 }).beginPath();
      pen.arc(chosen.x, chosen.y, 12, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
      drawVehicles(pen, [chosen], chosen.state);
    }
    drawNames(pen, [...(chosen ? [chosen] : []), ...(this.inView.length <= MOST_NAMED ? this.inView.toReversed() : [])], chosen);
  }
}

// A name that would cover a vehicle or an earlier name is left out.
function drawNames(pen, vehicles, chosen) {
  const taken = vehicles.map(({ x, y }) => ({ left: x - 5, right: x + 5, y: y + 4 }));
  const [ink, faint] = [colour("ink"), colour("faint")];
  Object.assign(pen, { font: "600 11px system-ui, sans-serif", strokeStyle: colour("card"), lineWidth: 3 });
  for (const vehicle of new Set(vehicles)) {
    const name = vehicle.id.length > 24 ? `${vehicle.id.slice(0, 23)}…` : vehicle.id;
    const left = vehicle.x + (vehicle === chosen ? 16 : 10), right = left + pen.measureText(name).width, y = vehicle.y + 4;
    if (vehicle !== chosen && taken.some((other) => left < other.right && other.left < right && Math.abs(y - other.y) < 12)) continue;
    taken.push({ left, right, y });
    pen.fillStyle = vehicle.state === "offline" ? faint : ink;
    pen.strokeText(name, left, y);
    pen.fillText(name, left, y);
  }
}

function drawTrails(pen, vehicles, scale, origin) {
  Object.assign(pen, { strokeStyle: colour("moving"), lineWidth: 2, globalAlpha: 0.2 });
  for (const { trail, x, y } of vehicles) {
    pen.beginPath();
    for (const point of trail) pen.lineTo(point[0] * scale - origin.x, point[1] * scale - origin.y);
    pen.lineTo(x, y);
    pen.stroke();
  }
  pen.globalAlpha = 1;
}

// An offline one is hollow, so that it differs from one that stands by more than its shade.
function drawVehicles(pen, vehicles, state) {
  const [tint, ground] = [colour(STATES[state]), colour("card")];
  const style = state === "offline" ? { fillStyle: ground, strokeStyle: tint, lineWidth: 4 } : { fillStyle: tint, strokeStyle: ground, lineWidth: 2.5 };
  Object.assign(pen, style, { lineJoin: "round" });
  for (const vehicle of vehicles) drawVehicle(pen, vehicle, state === "moving");
}

function drawVehicle(pen, { x, y, angle, fix }, isMoving) {
  pen.beginPath();
  if (isMoving) {
    const heading = isKnown(fix.heading) ? ((fix.heading - 90) * Math.PI) / 180 : angle;
    for (const [turn, reach] of [[0, 8], [2.5, 7], [Math.PI, 2.5], [-2.5, 7]]) {
      pen.lineTo(x + reach * Math.cos(heading + turn), y + reach * Math.sin(heading + turn));
    }
    pen.closePath();
  } else {
    pen.arc(x, y, 4.5, 0, 2 * Math.PI);
  }
  pen.stroke();
  pen.fill();
}
