"""What a drone knows of targets: its tracks, their fusion with the team's, and the search for the rest."""
