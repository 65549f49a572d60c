"""The result: its bounds, its sentence, its file and its audit."""
