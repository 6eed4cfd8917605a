"""Solves with the dual Hessian."""
