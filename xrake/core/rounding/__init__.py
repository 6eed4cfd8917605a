"""Controlled rounding: choose the cells that go up, so that each total goes to its floor or its ceiling."""
