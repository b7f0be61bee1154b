"""The best feedback under noise, by dynamic programming.

`question` reads what is asked, and `reduction` finds the states that matter. `backward` carries the value back in time
through a Markov chain: that of a `grid`, or the exact one of a `lattice` of whole people. Its choices among a `menu` of
inputs make a `table`, which `trials` simulates. `design` climbs the `levels` of refinement until the cost
settles, starting from a `survey` of the plant, and `pricing` turns a capacity into a penalty.
"""
