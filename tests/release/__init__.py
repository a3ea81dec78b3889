"""What commit ef1f929 released, and the calls that recorded it."""
