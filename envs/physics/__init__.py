"""Physics engines, and the airframe, autopilot and contact detection that they share."""
