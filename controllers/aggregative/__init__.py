"""Flying aggregative problems, in which a consensus method tracks a sum over the team and each drone decides."""
