"""Figures and the HTML report. They draw tables and networks, and solve nothing."""
