"""What the controllers of `watch` and `assign` share: records flooded through the team, and its leader."""
