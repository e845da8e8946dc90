"""Formats of photographs and animations."""
