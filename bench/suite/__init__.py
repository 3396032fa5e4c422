"""The fixed suite of hard scenarios, and its leaderboard."""
