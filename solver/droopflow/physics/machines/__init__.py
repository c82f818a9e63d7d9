"""The generators' equations, declared once for the small-signal and the time-domain analysis."""
