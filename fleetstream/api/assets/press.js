// A click is lost if what was pressed is replaced before the button comes up. So what redraws by itself awaits this.

let released = Promise.resolve();

addEventListener("mousedown", ({ button, target }) => {
  if (button !== 0 || !target.closest("a, button, li")) return;
  released = new Promise((resolve) => {
    const listening = new AbortController();
    const end = () => {
      listening.abort();
      setTimeout(resolve); // after the click
    };
    for (const type of ["mouseup", "dragend", "contextmenu"]) addEventListener(type, end, { capture: true, signal: listening.signal });
    addEventListener("blur", end, { signal: listening.signal });
  });
}, { capture: true });
