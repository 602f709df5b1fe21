"""What keeps a moving mesh sound, and on its geometric constraints."""
