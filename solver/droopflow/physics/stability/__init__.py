"""Small-signal stability: an island's circuit, its reduction to the units' terminals, and the droop loops."""
