"""The built-in tasks, a file each, and the adapter that runs a user's task on a batch."""
