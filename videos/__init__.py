"""Showing a throw: pictures, videos and the GUI. All of it replays logged throws in PyBullet."""
