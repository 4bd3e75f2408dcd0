// A vehicle's stops, on the map and in words.

const MOST_STOPS_DRAWN = 2000;
const stopTitle = (stops, i) => `Stop of ${duration((stops.end_time[i] - stops.start_time[i]) / 1000)}`;

class StopLayer extends L.FeatureGroup {
  onAdd(map) {
    map.createPane("stops").style.zIndex = 440; // over the tracks
    this.renderer = L.svg({ pane: "stops" });
    return super.onAdd(map);
  }

  show(stops, vehicle, clock) {
    this.clearLayers();
    const style = { radius: 4.5, weight: 2, fillOpacity: 1, renderer: this.renderer, bubblingMouseEvents: false };
    for (const i of each(rowsOf(stops, vehicle)).slice(-MOST_STOPS_DRAWN)) {
      const detail = () =>
        [stops.places?.[i], clock.period(stops.start_time[i], stops.end_time[i]), `idling ${duration(stops.idling_s[i])}`].filter(Boolean).join(" · ");
      L.circleMarker([stops.lat[i], stops.lon[i]], style).bindTooltip(() => tooltip(stopTitle(stops, i), detail())).addTo(this);
    }
    this.paint();
  }

  paint() {
    this.setStyle({ color: colour("chosen"), fillColor: colour("card") });
  }
}

function stopLine(stops, i, clock, map) {
  const click = () => {
    map.showPlace([stops.lat[i], stops.lon[i]]);
    byId("map").scrollIntoView({ block: "nearest", behavior: "smooth" });
  };
  const idling = stops.idling_s[i] > 0 ? `, idling ${duration(stops.idling_s[i])}` : "";
  return html("li", { class: "stop" },
    html("button", { title: "Show on the map", click }, stopTitle(stops, i) + idling),
    html("time", {}, clock.period(stops.start_time[i], stops.end_time[i])));
}
