// Keeps the ring's page current, and highlights all that belongs to the node under the pointer.
"use strict";

const REFRESH_MS = 5000;
const PATIENCE_MS = 15000;
let pointedAt;

function highlight() {
  for (const element of document.querySelectorAll("[data-node]")) {
    const isOther = pointedAt !== undefined && element.dataset.node !== pointedAt;
    element.classList.toggle("faded", isOther);
  }
}

async function refresh() {
  const reply = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  document.getElementById("offline").dataset.refreshed = new Date().toLocaleTimeString();
  const selection = getSelection();
  for (const old of document.querySelectorAll("[data-live]")) {
    const fresh = page.querySelector(`[data-live="${old.dataset.live}"]`);
    // Someone who is copying an id keeps it.
    const isSelected = !selection.isCollapsed && selection.containsNode(old, true);
    if (!isSelected) old.replaceChildren(...fresh.childNodes);
  }
  highlight();
}

async function keepCurrent() {
  for (;;) {
    await new Promise((wake) => setTimeout(wake, REFRESH_MS));
    if (document.hidden) continue;
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
}

document.addEventListener("pointerover", (event) => {
  pointedAt = event.target.closest("[data-node]")?.dataset.node;
  highlight();
});
keepCurrent();
