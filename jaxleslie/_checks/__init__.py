"""Refits that test an answer."""
