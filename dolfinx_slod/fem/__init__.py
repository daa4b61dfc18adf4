"""Every use of DOLFINx and UFL below the public face: the user's problem as arrays."""
