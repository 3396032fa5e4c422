"""Who hears whom, and how well: graphs and the link model."""
