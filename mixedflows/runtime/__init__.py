"""The process that a run lives in: its ranks, its memory, its files and its terminal."""
