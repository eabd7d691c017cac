"""What all schemes are built on. Nothing here knows any one scheme."""
