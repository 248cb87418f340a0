"""`solve`: it chooses between rings and boxes, and gives one kind of result for both."""
