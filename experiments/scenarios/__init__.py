"""Experiments: a scenario is run as trials, whose results become tables, figures and a report."""
