"""The compiled load flow. `newton.py` opens with the derivation."""
