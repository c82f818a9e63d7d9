"""What a controller decides, with no clock, socket or file. `step.py` is the way in."""
