"""The `auto` preset: FLAT with a synthetic retain set, a search for leaks, a preconditioner and early stopping."""
