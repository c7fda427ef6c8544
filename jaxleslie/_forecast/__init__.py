"""Projecting a fitted population forward."""
