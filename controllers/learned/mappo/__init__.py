"""`mappo`: one recurrent policy for all drones, with attention and a learned message."""
