"""Small parts that every package uses: checks of arguments, nested arrays, files and the parts of a page."""
