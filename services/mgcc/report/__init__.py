"""HTML reports, and the drawings and tables that they are made of."""
