"""One file for each theorem. It opens with the statement, and names the section of the manual that proves it."""
