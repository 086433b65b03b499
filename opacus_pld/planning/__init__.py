"""How much noise a run needs, how many steps it has left, and when it must stop."""
