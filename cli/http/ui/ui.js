// Fills in what takes long to work out, and lets "/" go to the search field.
"use strict";

for (const element of document.querySelectorAll("[data-from]")) {
  fetch(element.dataset.from)
    .then((reply) => (reply.ok ? reply.text() : Promise.reject()))
    .then((html) => (element.innerHTML = html))
    .catch(() => (element.textContent = "dhtfs ui does not answer."));
}

addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input, select")) {
    event.preventDefault();
    document.querySelector("[type=search]").select();
    document.querySelector("[type=search]").focus();
  }
});
