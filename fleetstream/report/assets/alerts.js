// A vehicle's alarms and overspeed, in words.

const upTo = (kmh) => (isKnown(kmh) ? `, up to ${whole(shownUnits.of(kmh))}` : "");

// Each has a time, and a function that makes its line.
function alertsOf({ alarms, alarm_names, overspeeds }, vehicle, clock) {
  const alert = (kind, time, ...words) => ({
    time,
    line: () => html("li", { class: kind }, html("span", {}, ...words), html("time", {}, `${clock.day(time)}, ${clock.second(time)}`)),
  });
  return [
    ...each(rowsOf(alarms, vehicle)).map((i) => alert("alarm", alarms.start_time[i], `Alarm: ${alarm_names[alarms.alarm[i]]}`)),
    ...each(rowsOf(overspeeds, vehicle)).map((i) => {
      const [start, end] = [overspeeds.start_time[i], overspeeds.end_time[i]];
      const [limit, peak] = [overspeeds.speed_limit_kmh[i], overspeeds.max_speed_kmh[i]];
      return alert("overspeed", start, `Over ${speed(limit)} for ${duration((end - start) / 1000)}${upTo(peak)}`);
    }),
  ];
}
