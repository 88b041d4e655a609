"""Template answers: what the model is taught to say in place of what it forgets."""

from .bank import add_templates

__all__ = ["add_templates"]
