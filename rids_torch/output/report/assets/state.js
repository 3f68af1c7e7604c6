// The reader's choices, kept in the page's address so that Back, a reload and a bookmark give the same view.

const choices = new Map();

/** Register a choice. `get` gives it as text, and `set` restores it from that text. */
const keep = (key, get, set) => choices.set(key, { get, set });

/** Register a menu by the text of its option, which means the same after the study is fitted again. */
function keepMenu(menu, key = menu.id) {
  keep(key, () => menu.selectedOptions[0]?.text ?? "", (text) => {
    const option = [...menu.options].find((each) => each.text === text);
    if (!option) return;
    option.selected = true;
    menu.dispatchEvent(new Event("change"));
  });
}

function keepCheckbox(box, key = box.id) {
  keep(key, () => (box.checked ? "yes" : "no"), (text) => {
    box.checked = text === "yes";
    box.dispatchEvent(new Event("change"));
  });
}

/** Restore the choices in the address, and from then on write every change to it. Call this once all are registered. */
function followChoices() {
  const defaults = new Map([...choices].map(([key, { get }]) => [key, get()]));
  let section = "";

  function restore() {
    const stated = new URLSearchParams(location.hash.slice(1));
    const isPage = ([key]) => key.endsWith(".from"); // these come last, since other choices turn a table to its start
    for (const [key, { get, set }] of [...choices].sort((a, b) => isPage(a) - isPage(b))) {
      const wanted = stated.get(key) ?? defaults.get(key);
      if (wanted !== get()) set(wanted);
    }
    section = stated.get("at") ?? "";
    if (!history.state) byId(section)?.scrollIntoView(); // after Back, the browser knows the place better
  }

  function write() {
    const changed = [...choices].map(([key, { get }]) => [key, get()]).filter(([key, value]) => value !== defaults.get(key));
    const hash = new URLSearchParams(section ? [...changed, ["at", section]] : changed).toString();
    if (hash !== location.hash.slice(1)) history.replaceState({}, "", `#${hash}`);
  }

  addEventListener("click", (event) => {
    const anchor = event.target.closest?.("a[href^='#']");
    if (!anchor) return;
    event.preventDefault(); // or the section's name would replace the choices
    section = anchor.hash.slice(1);
    moveTo(section, "start");
  });
  // Plotly reports a click on a point when the mouse is released.
  for (const kind of ["click", "mouseup", "input", "change"]) addEventListener(kind, () => setTimeout(write), true);
  addEventListener("hashchange", restore);
  restore();
}
