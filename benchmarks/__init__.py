"""Speed and statistical studies. They take minutes, so they are not tests."""
