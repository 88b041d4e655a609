"""Reads a user's file of what to forget: source -> records -> rows -> data set."""
