// Drawing a fence, and the form that names, changes and deletes one.

const FOOT_M = 0.3048;
// For each of the form's figures: its unit, and how many of the stored unit that is.
const fenceUnits = () => ({
  radius: shownUnits.name === "mi" ? ["ft", FOOT_M] : ["m", 1],
  dwell_s: ["min", 60],
  speed_limit_kmh: [shownUnits.perHour, shownUnits.inKm],
});

class FenceEditor {
  constructor(map, service, fences, { onOpen, onClose, say }) {
    Object.assign(this, { map, service, fences, onOpen, onClose, say, form: byId("fence-form") });
    map.on("click", ({ latlng }) => this.sketch?.click(latlng));
    map.on("mousemove", ({ latlng }) => this.sketch?.aim(latlng));
    map.on("move", () => byId("map").matches(":focus-visible") && this.sketch?.aim(map.getCenter()));
    byId("map").addEventListener("keydown", (event) => {
      if (event.key !== "Enter" || event.target !== byId("map") || !this.sketch) return;
      event.preventDefault();
      this.sketch.click(map.getCenter());
    });
    byId("draw-circle").onclick = ({ target }) => this.draw(target, CircleSketch);
    byId("draw-polygon").onclick = ({ target }) => this.draw(target, PolygonSketch);
    byId("close-fence").onclick = () => this.close();
    byId("delete-fence").onclick = () => this.askToDelete();
    this.form.oninput = ({ target }) => target.type === "number" && this.take(target);
    this.form.onsubmit = (event) => {
      event.preventDefault();
      this.attempt(() => this.save());
    };
  }

  get isBusy() {
    return Boolean(this.sketch || this.feature);
  }

  draw(button, Sketch) {
    const wasOn = button.ariaPressed === "true";
    this.close();
    if (wasOn) return;
    this.sketch = new Sketch(this.map, (feature, at) => this.open(feature, at.lng));
    button.ariaPressed = "true";
    byId("map").classList.add("drawing");
    byId("map").focus();
    const byKeys = byId("map").matches(":focus-visible") ? " Or move the map with the arrows, and press Enter." : "";
    this.say(`${Sketch.hint}${byKeys} Esc cancels.`);
    this.map.closePopup().doubleClickZoom.disable();
  }

  stopDrawing() {
    if (!this.sketch) return;
    this.sketch.shape.remove();
    this.sketch = undefined;
    for (const id of ["draw-circle", "draw-polygon"]) byId(id).ariaPressed = "false";
    byId("map").classList.remove("drawing");
    this.say("");
    // Not for the double click that may have ended the drawing.
    setTimeout(() => this.sketch || this.map.doubleClickZoom.enable(), 500);
  }

  // A feature with no id is a new fence, drawn at the longitude `near`.
  open(feature, near) {
    this.stopDrawing();
    this.handles?.remove();
    Object.assign(this, { feature, properties: { ...feature.properties } });
    const isCircle = feature.geometry.type === "Point", isNew = feature.id === undefined;
    const onResize = (radius) => Object.assign(this.properties, { radius }) && this.showFigures();
    this.handles = isCircle
      ? new CircleHandles(this.map, feature, near, onResize)
      : new PolygonHandles(this.map, feature, near, (hint) => setText(byId("reshape"), hint));
    byId("reshape").textContent = this.handles.hint;
    byId("fence-title").textContent = isNew ? "New fence" : "Edit fence";
    byId("fence-scope").textContent = isNew ? "For all your vehicles" : fenceScope(feature.properties);
    byId("fence-trouble").textContent = "";
    byId("radius-field").hidden = this.form.elements.radius.disabled = !isCircle;
    Object.assign(byId("delete-fence"), { hidden: isNew, textContent: "Delete fence", isSure: false });
    this.form.elements.name.value = this.nameShown = isNew ? "" : fenceName(feature.id, feature.properties.name);
    this.showFigures();
    this.fences.hide(feature.id);
    this.map.closePopup();
    this.onOpen(feature.id);
    // On a phone, a keyboard would cover the handles.
    (isNew || matchMedia("(pointer: fine)").matches ? this.form.elements.name : byId("fence-title")).focus();
  }

  close() {
    this.stopDrawing();
    if (!this.feature) return;
    this.handles.remove();
    this.feature = this.handles = undefined;
    this.fences.hide(undefined);
    this.onClose();
  }

  showFigures() {
    for (const [name, [unit, size]] of this.feature ? Object.entries(fenceUnits()) : []) {
      const field = this.form.elements[name], value = this.properties[name];
      field.value = value === undefined ? "" : Number((value / size).toFixed(2));
      field.nextElementSibling.textContent = unit;
    }
  }

  // Only what is typed is converted, so a figure that is left alone is not rounded.
  take({ name, valueAsNumber }) {
    if (isKnown(valueAsNumber)) this.properties[name] = Number((valueAsNumber * fenceUnits()[name][1]).toFixed(6));
    else delete this.properties[name];
    if (name === "radius" && valueAsNumber > 0) this.handles.resize(this.properties.radius);
  }

  // Every property that was read goes back, also those that the form does not show.
  async save() {
    const { id } = this.feature, name = this.form.elements.name.value.trim(), isRenamed = name !== this.nameShown;
    const isTaken = (fence) => fence.id !== id && fence.name === name;
    if (isRenamed && [...this.fences.shown.values()].some(isTaken)) throw new Error("A fence has that name already.");
    const body = { type: "Feature", geometry: this.handles.geometry(), properties: { ...this.properties, ...(isRenamed && { name }) } };
    return id === undefined ? this.add(body, name) : this.put(id, body);
  }

  put(id, body) {
    return this.service.call(`fences/${encodeURIComponent(id)}`, { method: "PUT", body });
  }

  // Its id is its first name, for those who read events. A fence that was renamed, or is for everyone, may have that id.
  async add(feature, name) {
    const apart = `${name.slice(0, 240)}-${Date.now().toString(36)}`;
    const isFree = !/^(\.\.?$|scheduler::)/.test(name) && await this.service.call(`fences/${encodeURIComponent(name)}`)
      .then(() => false, (error) => error.status === 404 || Promise.reject(error));
    if (!isFree) return this.put(isScheduled(name) ? `fence-${apart}` : apart, feature);
    return this.put(name, feature).catch((error) => (error.status === 403 ? this.put(apart, feature) : Promise.reject(error)));
  }

  askToDelete() {
    const button = byId("delete-fence");
    if (button.isSure) this.attempt(() => this.service.call(`fences/${encodeURIComponent(this.feature.id)}`, { method: "DELETE" }));
    else Object.assign(button, { isSure: true, textContent: "Really delete?" });
  }

  async attempt(change) {
    if (this.isSending) return;
    const { feature } = this;
    this.isSending = true;
    try {
      const { applied, repairs } = await change();
      await this.fences.load().catch(() => {}); // it is saved all the same
      if (this.feature === feature) this.close();
      const notes = [...repairs, ...(applied ? [] : ["It is saved, and will show once the live job has caught up."])];
      this.say(notes.join(" "), 8000);
    } catch (error) {
      byId("fence-trouble").textContent = error.message;
    } finally {
      this.isSending = false;
    }
  }
}
