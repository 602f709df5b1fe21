"""Cached stand-ins for the blocks of a user's own tape."""
