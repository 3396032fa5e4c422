"""One flight: flying, recording, checking, drawing and exporting it."""
