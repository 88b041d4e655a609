"""What `FLATConfig(preset="auto")` adds to FLAT: it pushes only facts, holds the rest in place, and stops by itself."""
