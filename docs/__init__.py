"""The book as a static site. `python -m docs` builds it from the notebooks' stored outputs."""
