"""Long times under drives that repeat, from the map that one period makes of Q."""
