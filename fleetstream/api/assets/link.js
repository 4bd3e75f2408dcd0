// What is on show, kept in the address so that a view has a link; and the choices that stay with this browser.

class Link {
  constructor(onChange) {
    this.parts = new URLSearchParams(location.hash.slice(1));
    addEventListener("hashchange", () => {
      clearTimeout(this.timer);
      this.parts = new URLSearchParams(location.hash.slice(1));
      onChange();
    });
  }

  get(name) {
    return this.parts.get(name) ?? "";
  }

  // A step is one that Back undoes. Browsers limit how often the address may change, so the rest wait a moment.
  set(changes, { isStep = false } = {}) {
    if (isStep) this.write("replaceState");
    for (const [name, value] of Object.entries(changes)) value ? this.parts.set(name, value) : this.parts.delete(name);
    clearTimeout(this.timer);
    if (isStep) this.write("pushState");
    else this.timer = setTimeout(() => this.write("replaceState"), 300);
  }

  write(how) {
    const hash = `${this.parts}`.replaceAll("%2C", ",");
    if (hash !== location.hash.slice(1)) history[how](null, "", location.pathname + (hash && `#${hash}`));
  }

  // Without TLS a page has no clipboard.
  async copy() {
    this.write("replaceState");
    const copied = navigator.clipboard?.writeText(location.href) ?? Promise.reject();
    return copied.then(() => "The link is copied. It holds no key.", () => "The link to this view is in the address bar.");
  }
}

// A browser may refuse to store anything. Then a choice lasts as long as the page.
const remembered = {
  get(name) {
    try { return localStorage.getItem(`fleetstream.${name}`); } catch { return null; }
  },
  set(name, value) {
    try { localStorage.setItem(`fleetstream.${name}`, value); } catch { /* as above */ }
  },
};
