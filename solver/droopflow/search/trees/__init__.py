"""Search over the radial, connected configurations of a graph."""
