"""How rare a delay, and how much load: the limits of one policy."""
