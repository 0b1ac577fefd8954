"""Plots of a fitted selector or bound."""
