"""The source papers' problems, with the figures that they print and the targets that we hold."""
