"use strict";

// The clipboard API is missing on pages served over plain HTTP, as on many lab servers.
async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    const field = document.body.appendChild(document.createElement("textarea"));
    field.style.position = "fixed";
    field.value = text;
    field.select();
    const copied = document.execCommand("copy");
    field.remove();
    return copied;
  }
}

for (const button of document.querySelectorAll("[data-copy]")) {
  const label = button.textContent;
  button.addEventListener("click", async () => {
    const copied = await copy(document.getElementById(button.dataset.copy).innerText);
    button.textContent = copied ? "Copied" : "Could not copy";
    setTimeout(() => (button.textContent = label), 1500);
  });
}

function markCurrentSection() {
  const links = [...document.querySelectorAll("nav a:not(.brand)")];
  const passed = links.filter((link) => document.querySelector(link.hash).getBoundingClientRect().top < innerHeight / 3);
  for (const link of links) link.classList.toggle("current", link === passed.at(-1));
}
addEventListener("scroll", markCurrentSection, { passive: true });
markCurrentSection();
