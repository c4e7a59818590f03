"""Scale a kernel to given sums, lower epsilon, and update what the cost depends on."""
