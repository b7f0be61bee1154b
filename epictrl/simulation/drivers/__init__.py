"""The numba code that takes paths through a timetable. It is compiled once, for all closed loops."""
