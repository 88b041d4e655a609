"""The attacks and the retain set. Each is split in two: a part for training, and a held-out part for the verdict."""
