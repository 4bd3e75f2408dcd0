// A fence's first shape, from clicks on the map.

const corner = (latlng) => [Math.abs(latlng.lng) > 180 ? latlng.wrap().lng : latlng.lng, latlng.lat];
const sketchStyle = () => ({ ...fenceStyle(), weight: 2, dashArray: "5 5", interactive: false });

class CircleSketch {
  static hint = "Click the centre, then the edge.";

  constructor(map, onDone) {
    Object.assign(this, { map, onDone, shape: L.circle([0, 0], { ...sketchStyle(), radius: 1 }) });
  }

  aim(edge) {
    if (this.centre) this.shape.setRadius(Math.round(this.centre.distanceTo(edge)));
  }

  click(latlng) {
    this.centre ??= latlng;
    this.shape.setLatLng(this.centre).addTo(this.map);
    this.aim(latlng);
    const [geometry, radius] = [{ type: "Point", coordinates: corner(this.centre) }, this.shape.getRadius()];
    if (radius > 0) this.onDone({ type: "Feature", geometry, properties: { radius } }, this.centre);
  }
}

class PolygonSketch {
  static hint = "Click each corner, then the first or the last again.";
  corners = [];

  constructor(map, onDone) {
    Object.assign(this, { map, onDone, shape: L.polygon([], sketchStyle()).addTo(map) });
  }

  aim(latlng) {
    this.shape.setLatLngs([...this.corners, latlng]);
  }

  click(latlng) {
    const { corners, map } = this;
    const isOn = (other) => other && map.project(other).distanceTo(map.project(latlng)) < 10;
    const closes = isOn(corners[0]) || isOn(corners.at(-1));
    if (!closes) corners.push(latlng);
    this.shape.setLatLngs(corners);
    if (!closes || corners.length < 3) return;
    const geometry = { type: "Polygon", coordinates: [[...corners, corners[0]].map(corner)] };
    this.onDone({ type: "Feature", geometry, properties: {} }, corners[0]);
  }
}
