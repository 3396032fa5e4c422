"""What every controller stands on: the checked observation, the typed command and the radio."""
