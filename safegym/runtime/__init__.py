"""Workers, the order of their results, progress and time-outs. Nothing here knows of safety."""
