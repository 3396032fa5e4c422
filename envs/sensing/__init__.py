"""What each drone can know: near lists, links, and the observation."""
