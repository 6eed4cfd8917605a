"""What can be settled before any iteration."""
