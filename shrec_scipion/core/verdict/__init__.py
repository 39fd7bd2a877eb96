"""How sure an answer is. `cause` names the reasons; their sentences are in `report/reasons.py`."""
