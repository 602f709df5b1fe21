"""What both back ends need of Firedrake and pyadjoint, and neither makes public."""
