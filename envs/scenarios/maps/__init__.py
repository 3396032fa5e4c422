"""Reading other tools' maps as scenarios."""
