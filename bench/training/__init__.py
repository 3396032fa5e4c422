"""Training one policy for all drones with Stable-Baselines3. Only this package needs torch."""
