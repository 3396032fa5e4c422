"""The map: surface points and free space, from whatever a drone senses."""
