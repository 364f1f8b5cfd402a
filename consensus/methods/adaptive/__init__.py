"""The two methods that need no step size, and the pieces of the metric that they share."""
