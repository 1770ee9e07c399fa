"""Bounds that do not depend on the prior for the rotation."""
