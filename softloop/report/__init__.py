"""`softloop report`: how each loop of a history or a log has done."""
