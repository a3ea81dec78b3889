"""The papers' simulation tables, recomputed. `python -m simulations [--stale] [table ...]`."""
