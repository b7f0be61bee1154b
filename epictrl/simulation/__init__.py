from epictrl.simulation.law import Law, Table, law_symbol

__all__ = ["Law", "Table", "law_symbol"]
