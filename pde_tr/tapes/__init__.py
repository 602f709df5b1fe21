"""All that concerns pyadjoint: a user's tape as a model, cached stand-ins for its blocks, and our models as blocks."""
