"""`softloop test`: a scenario's expectations, judged in virtual or real time."""
