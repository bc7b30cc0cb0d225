"""What an event does, whichever loop has drawn it."""
