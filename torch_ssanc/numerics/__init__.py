"""Numerical routines that know nothing about ears."""
