"""Convex quadratic programs with a sparse curvature, equalities and bounds."""
