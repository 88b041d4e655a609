"""Runs a model over many texts: their likelihoods, and its replies."""
