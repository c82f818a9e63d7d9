"""Networks from other programs' files."""
