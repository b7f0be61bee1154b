"""The law of linear feedback on samples."""

from epictrl.controllers.gains import linear_output
from epictrl.loop.law import Array, Law, law_symbol
from epictrl.model import Plant, symbol


def sampled_gain(plant: Plant, gain: float | Array, period: float, offset: float | Array = 0.0) -> Law:
    copies = {name: law_symbol(f"held:{name}") for name in plant.states}
    output, params = linear_output(gain, plant, copies, offset)
    used = set().union(*(command.free_symbols for command in output.values()))
    read = {copy: symbol(name) for name, copy in copies.items() if copy in used}
    return Law(output=output, params=params, held=read, update=read, period=period)
