// What the theme lacks: figures that enlarge, a sidebar that shows the page, and wide boxes that a keyboard can scroll.

function enlarge(image) {
  const dialog = Object.assign(document.createElement("dialog"), { className: "enlarged" });
  const close = Object.assign(document.createElement("button"), { textContent: "Close" });
  const copy = Object.assign(new Image(), { src: image.src, alt: image.alt });
  dialog.setAttribute("aria-label", "The figure, enlarged");
  dialog.append(close, copy);
  dialog.addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => dialog.remove());
  document.body.appendChild(dialog).showModal();
}

function makeEnlargeable(image) {
  const button = Object.assign(document.createElement("button"), { className: "enlarge", title: "Enlarge" });
  const holder = image.closest("a") ?? image; // Sphinx links a scaled image to its file
  holder.replaceWith(button);
  button.append(image);
  button.addEventListener("click", () => enlarge(image));
}

function showCurrentPage() {
  const link = document.querySelector(".bd-sidebar-primary a.current");
  const sidebar = link?.closest(".bd-sidebar-primary");
  if (!link) return;
  sidebar.scrollTop += link.getBoundingClientRect().top - sidebar.getBoundingClientRect().top - sidebar.clientHeight / 2;
}

function markScrollable() {
  for (const box of document.querySelectorAll(".bd-article :is(.output, div.math, pre, .pst-scrollable-table-container)")) {
    if (box.scrollWidth > box.clientWidth) box.tabIndex = 0;
  }
}

document.addEventListener("DOMContentLoaded", () => {
  document.querySelectorAll(".bd-article .cell_output img").forEach(makeEnlargeable);
  for (const fold of document.querySelectorAll(".bd-docs-nav summary")) {
    fold.setAttribute("aria-label", `Pages in ${fold.closest("li").querySelector("a").textContent}`);
  }
  for (const toggle of document.querySelectorAll(".primary-toggle")) {
    toggle.addEventListener("click", () => setTimeout(showCurrentPage));
  }
});
window.addEventListener("load", () => (showCurrentPage(), markScrollable()));
window.addEventListener("resize", markScrollable);
