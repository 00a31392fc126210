"""Analyses of ISFC, the coupling of different locations across participants."""
