"""The batch of worlds behind every face: its arrays, and the order of a step."""
