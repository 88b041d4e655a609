"""Self-contained HTML pages. They hold text to forget, and say so."""
