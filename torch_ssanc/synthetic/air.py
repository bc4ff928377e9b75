"""Air at room temperature."""

SPEED_OF_SOUND = 343.0  # m/s
DENSITY = 1.2  # kg/m^3
STIFFNESS = DENSITY * SPEED_OF_SOUND**2  # Pa
