SLOTS: int
