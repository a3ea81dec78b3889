// Puts guides and reference first in a search, and takes each snippet from the page's own text.
// BOOK_PAGES, from pages.js, has each page's weight and its part of the book.

// Sphinx's own scores, which it uses unless a Scorer is defined first. A result is [page, title, anchor, note, score].
var Scorer = {
  objNameMatch: 11, objPartialMatch: 6, objPrio: { 0: 15, 1: 5, 2: -5 }, objPrioDefault: 0,
  title: 15, partialTitle: 7, term: 5, partialTerm: 2,
  score(result) {
    const [weight, part] = BOOK_PAGES[result[0]] ?? [1, ""];
    if (part && !result[3]) result[1] = `${part}: ${result[1]}`;
    return weight * result[4];
  },
};

document.addEventListener("DOMContentLoaded", () => {
  if (typeof Search === "undefined") return;
  Search.htmlToText = (html, anchor) => {
    const article = new DOMParser().parseFromString(html, "text/html").querySelector("article.bd-article");
    article.querySelectorAll("h1, .headerlink, .internal-page, .cell, script, style").forEach((part) => part.remove());
    return ((anchor && article.querySelector(`[id="${anchor.slice(1)}"]`)) || article).textContent;
  };
});
