"""Every use of Firedrake's, PyOP2's and pyadjoint's private names. tests/test_internals.py holds them to public ones."""
