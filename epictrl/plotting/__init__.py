"""Figures and the HTML report. Everything here draws the objects that it is handed."""
