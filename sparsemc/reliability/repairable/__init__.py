"""Repair and preventive maintenance of a system with a phase-type lifetime (Riethmüller, 2010)."""
