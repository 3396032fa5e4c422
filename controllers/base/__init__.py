"""What every controller stands on: the contract, the checked observation and the radio."""
