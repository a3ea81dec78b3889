"""The papers' simulation tables, recomputed. `python -m simulations [table ...]`."""
