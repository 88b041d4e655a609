"""Measures of what a model forgot and what it kept."""
