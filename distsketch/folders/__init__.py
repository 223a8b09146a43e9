"""Stored sketches: finding them, choosing among them, summing them, and keeping them up to date."""
