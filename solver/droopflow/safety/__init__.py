"""The safety screen, which settings must pass before they are proposed or sent."""
