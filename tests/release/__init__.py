"""What each release promised, a folder to a release, and the code that recorded it."""
