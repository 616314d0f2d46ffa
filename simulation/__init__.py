"""Making histories: the spline, PD control, noise, the two engines, the flight, and the cannon."""
