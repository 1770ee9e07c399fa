"""Drawing rotations, and testing restrictions on them."""
