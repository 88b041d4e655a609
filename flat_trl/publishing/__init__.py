"""Saving a model with its card, and publishing it on the Hugging Face Hub."""
