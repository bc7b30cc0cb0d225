"""The time, the resources and the sums, and the brackets within which bounds on rates hold."""
