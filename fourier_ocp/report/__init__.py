"""Figures and pages about an answer, and the measures that they show."""
