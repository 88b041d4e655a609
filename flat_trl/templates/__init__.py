"""Template answers: what the model is taught to say in place of what it forgets."""

from .adding import add_templates

__all__ = ["add_templates"]
