"""The bibliography page, and the links to it from each "Author (year)" in the book."""

import re
import tomllib
import unicodedata
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Work:
    authors: str
    year: int
    title: str
    source: str = ""
    also: str = ""  # a regular expression for other ways in which the pages cite it

    @property
    def key(self) -> str:
        plain = unicodedata.normalize("NFKD", f"cite {self.authors} {self.year}").encode("ascii", "ignore").decode()
        return re.sub(r"\W+", "-", plain.lower())

    @property
    def pattern(self) -> str:
        """Matches "Cox (1972)", "Cox 1972", and the start of "Cox (1972, Section 2)"."""
        names = re.escape(self.authors).replace(r"\ ", r"\s")
        cited = rf"{names}(?:'s)?,?\s(?:\({self.year}\)|\(?{self.year})"
        return f"{cited}|{self.also}" if self.also else cited


ENTRIES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
WORKS = [Work(**entry) for entry in ENTRIES["works"]]
CITATION = re.compile(r"\b(?=[A-Z])(?:" + "|".join(f"({work.pattern})" for work in WORKS) + ")")


def link(text: str) -> str:
    """`text`, in markdown, with each citation linked to its entry."""
    return CITATION.sub(lambda cited: f"[{cited[0]}](#{WORKS[(cited.lastindex or 0) - 1].key})", text)


def page() -> str:
    entries = [
        f"({work.key})=\n{work.authors} ({work.year}). *{work.title}*." + (f" {work.source}." if work.source else "")
        for work in sorted(WORKS, key=lambda work: work.key)
    ]
    return "\n\n".join(["# Bibliography", link(ENTRIES["about"].strip()), *entries]) + "\n"
