"""Leaks, damage and their sum, from held-out prompts. The checks of `unlearn` are the audit with fewer attacks."""
