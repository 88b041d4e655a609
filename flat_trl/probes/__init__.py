"""Questions that a model writes and answers about a removal request, to show what unlearning took and what it left."""
